"""The densities of counts in forms that do not cancel, however large the counts are.

−log p(y) is split into half the deviance, which is zero at a perfect fit, and what remains there.
This is the expansion of Loader, Fast and Accurate Computation of Binomial Probabilities.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus
from jax.scipy.special import gammaln
from scipy import special

_STIRLING_FROM = 15.0
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_factorial(y: Array) -> Array:
    return (special.gammaln if isinstance(y, np.ndarray) else gammaln)(y + 1)


def factorial_excess(y: Array) -> Array:
    """log y! − y log y + y, which grows only as ½ log 2πy. In NumPy for NumPy's arrays."""
    xp = np if isinstance(y, np.ndarray) else jnp
    small, large = xp.where(y < _STIRLING_FROM, y, 1), xp.maximum(y, _STIRLING_FROM)
    direct = log_factorial(small) - small * xp.log(xp.where(small > 0, small, 1)) + small
    series = xp.polyval(xp.array(_STIRLING, y.dtype), 1 / large**2) / large
    return xp.where(y < _STIRLING_FROM, direct, xp.log(2 * math.pi * large) / 2 + series)


def poisson(counts: Array, log_mean: Array) -> Array:
    distance = log_mean - jnp.log(jnp.where(counts > 0, counts, 1))
    rise = jnp.expm1(distance)
    return jnp.where(counts > 0, counts * (rise - distance), rise + 1)


def logistic(successes: Array, failures: Array, logit: Array) -> Array:
    """With p and q the shares of the counts and d the logit's error: n log(q e^(−pd) + p e^(qd))."""
    both = (successes > 0) & (failures > 0)
    s, f = jnp.where(both, successes, 1), jnp.where(both, failures, 1)
    p, q, d = s / (s + f), f / (s + f), logit - jnp.log(s / f)
    near = jnp.abs(d) < 20
    up, down = (share * jnp.where(near, d, 0) for share in (q, -p))
    close = jnp.log1p(p * (jnp.expm1(up) - up) + q * (jnp.expm1(down) - down))
    plain = successes * softplus(-logit) + failures * softplus(logit)
    far = plain - s * jnp.log1p(f / s) - f * jnp.log1p(s / f)
    return jnp.where(both, jnp.where(near, (s + f) * close, far), plain)
