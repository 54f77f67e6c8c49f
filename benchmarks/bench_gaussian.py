"""Gaussian smoothing with 4 states and 2 channels, means only, beside statsmodels and dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

import jaxsmooth as js
from benchmarks import problems
from benchmarks.harness import row, timed

LENGTH = 100_000


def statsmodels_smoother(model, y):
    """Its compiled filter and smoother alone, without the building of a results object."""
    smoother = KalmanSmoother(
        2,
        4,
        design=model.likelihood.matrix,
        obs_cov=model.likelihood.cov,
        transition=model.dynamics.transition,
        selection=np.eye(4),
        state_cov=model.dynamics.noise_cov,
    )
    smoother.bind(y)
    smoother.initialize_known(np.zeros(4), np.eye(4))
    smoother.smoother_output = SMOOTHER_STATE

    def means():
        smoother._filter()
        return np.asarray(smoother._smooth().smoothed_state).T

    return means


def run():
    model, y = problems.moving_point(LENGTH)
    gappy = np.where(np.random.default_rng(1).random(y.shape) < 0.1, np.nan, y)
    jnp.ones(3).block_until_ready()  # start the backend, so that neither first call pays for it
    dynamics, likelihood = model.dynamics, model.likelihood
    matrices = (dynamics.transition, dynamics.noise_cov, likelihood.matrix, likelihood.cov)
    params = make_lgssm_params(jnp.zeros(4), jnp.eye(4), *map(jnp.asarray, matrices))
    dynamax = jax.jit(lambda params, y: lgssm_smoother(params, y).smoothed_means)

    def compare(name, ours, peer, theirs):
        difference = np.abs(np.asarray(ours.result.states) - theirs.result).max()
        row(name, ours.warm, peer, theirs.warm, f"states differ by {difference:.0e}")

    name = "Gaussian, K = 4, P = 2, N = 1e5"
    theirs, ours = timed(lambda: dynamax(params, y), 3), timed(lambda: js.smooth(model, y))
    compare(name, ours, "statsmodels", timed(statsmodels_smoother(model, y), 3))
    compare(name, ours, "dynamax", theirs)
    row("The same, first call", ours.first, "dynamax, sequential", theirs.first, "with compilation")
    ours = timed(lambda: js.smooth(model, gappy))
    compare(
        "The same, 10% missing", ours, "statsmodels", timed(statsmodels_smoother(model, gappy), 3)
    )
