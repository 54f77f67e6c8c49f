"""Penalties as densities ∝ exp(−penalty): their normalising constants, and draws from them."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from jaxsmooth.core import linalg
from jaxsmooth.core.markers import entries
from jaxsmooth.penalties import L1, GroupL2, Quadratic
from jaxsmooth.penalties.base import Penalty, Separable

LOG_TWO_PI = math.log(2 * math.pi)

# Penalties without a closed form are tabulated at ±exp(t), which covers any scale from 1e-9 to 1e9.
_SPACING = 1 / 32
_MAGNITUDES = np.exp(np.arange(-28, 28, _SPACING))
_GRID = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])


def has_density(penalties: Sequence[Penalty]) -> bool:
    """Whether the sum of `penalties` is one that this module can normalise and draw from."""
    if len(penalties) == 1 and isinstance(penalties[0], GroupL2):
        return True
    return all(
        isinstance(p, Separable) and p.coupling == "none" and not p.is_constraint for p in penalties
    )


def log_normaliser(penalties: Sequence[Penalty], present: Array) -> Array:
    """log ∫ exp(−Σ penalties) over the entries where `present`, `(N, D)`, is one and not zero.

    An entry whose weight β is zero has a flat prior, and adds nothing.
    """
    only = penalties[0] if len(penalties) == 1 else None
    if isinstance(only, GroupL2):
        count = jnp.sum(present, axis=_group_axis(only), keepdims=True)
        size = jnp.maximum(count, 1)
        sphere = math.log(2) + size / 2 * math.log(math.pi) - gammaln(size / 2)
        each = sphere + gammaln(size) - size * jnp.log(_weight(only))
        return jnp.sum(jnp.where((count > 0) & (entries(only.beta) > 0), each, 0))
    if isinstance(only, Quadratic | L1):
        log_beta = jnp.log(_weight(only))
        each = math.log(2) - log_beta if isinstance(only, L1) else (LOG_TWO_PI - log_beta) / 2
        return jnp.sum(jnp.where(entries(only.beta) > 0, present * each, 0))
    return jnp.sum(present * logsumexp(_log_masses(penalties, present), axis=-1))


def draw(penalties: Sequence[Penalty], key: Array, present: Array) -> Array:
    """A draw shaped like `present`, and zero where that is."""
    only = penalties[0] if len(penalties) == 1 else None
    shape, dtype, keys = present.shape, present.dtype, jax.random.split(key)
    if isinstance(only, Quadratic):
        return present * jax.random.normal(key, shape, dtype) / jnp.sqrt(_weight(only))
    if isinstance(only, L1):
        return present * jax.random.laplace(key, shape, dtype) / _weight(only)
    if isinstance(only, GroupL2):
        axis = _group_axis(only)
        direction = present * jax.random.normal(keys[0], shape, dtype)
        count = jnp.maximum(jnp.sum(present, axis=axis, keepdims=True), 1)
        radius = jax.random.gamma(keys[1], count, dtype=dtype) / _weight(only)
        return linalg.divide(radius * direction, linalg.norm(direction, axis))
    cumulative = jnp.cumsum(jax.nn.softmax(_log_masses(penalties, present)), axis=-1)
    level = jax.random.uniform(keys[0], shape, dtype) * cumulative[..., -1]
    cell = jnp.vectorize(jnp.searchsorted, signature="(g),()->()")(cumulative, level)
    within = jnp.exp(_SPACING * (jax.random.uniform(keys[1], shape, dtype) - 0.5))
    return present * jnp.asarray(_GRID, dtype)[cell] * within


def _weight(penalty: Quadratic | L1 | GroupL2) -> Array:
    beta = entries(penalty.beta)
    return jnp.where(beta > 0, beta, 1)


def _group_axis(penalty: GroupL2) -> int:
    return 0 if penalty.over == "time" else 1


def _log_masses(penalties: Sequence[Penalty], like: Array) -> Array:
    """The log of the unnormalised mass of each cell of the grid, `(T, D, cells)`."""

    def at(r: Array) -> Array:
        row = jnp.full((1, like.shape[1]), r)
        return jnp.log(_SPACING * jnp.abs(r)) - sum(p.losses(row) for p in penalties)  # type: ignore[attr-defined]

    return jax.vmap(at, out_axes=-1)(jnp.asarray(_GRID, like.dtype))
