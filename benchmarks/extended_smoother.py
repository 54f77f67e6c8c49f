"""dynamax's extended Kalman smoother, for the systems of `nonlinear_cases`."""

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother


def extended_smoother(system):
    """A compiled function from data to states.

    dynamax knows no angles. So it is given the wrapped misses as its measurement function, with the
    data as inputs and zeros as observations.
    """

    def misses(x, y):
        plain = system.sense(x, None) - y
        return jnp.where(system.angles, (plain + jnp.pi) % (2 * jnp.pi) - jnp.pi, plain)

    params = ParamsNLGSSM(
        initial_mean=jnp.asarray(system.mean),
        initial_covariance=jnp.diag(system.spread**2),
        dynamics_function=lambda x, _: system.step(x, system.params),
        dynamics_covariance=jnp.asarray(system.noise),
        emission_function=misses,
        emission_covariance=jnp.diag(system.variances),
    )
    return jax.jit(lambda y: extended_kalman_smoother(params, 0 * y, inputs=y).smoothed_means)
