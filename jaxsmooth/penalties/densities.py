"""The density ∝ exp(−loss) of a loss of single entries, by quadrature."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

LOG_TWO_PI = math.log(2 * math.pi)

# The loss is tabulated at ±exp(t), which covers any scale from 1e-9 to 1e9.
_SPACING = 1 / 32
_MAGNITUDES = np.exp(np.arange(-28, 28, _SPACING))
_GRID = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])

Losses = Callable[[Array], Array]


def log_normaliser(losses: Losses, present: Array) -> Array:
    return jnp.sum(present * logsumexp(_log_masses(losses, present), axis=-1))


def sample(losses: Losses, key: Array, present: Array) -> Array:
    shape, dtype, keys = present.shape, present.dtype, jax.random.split(key)
    cumulative = jnp.cumsum(jax.nn.softmax(_log_masses(losses, present)), axis=-1)
    level = jax.random.uniform(keys[0], shape, dtype) * cumulative[..., -1]
    cell = jnp.vectorize(jnp.searchsorted, signature="(g),()->()")(cumulative, level)
    within = jnp.exp(_SPACING * (jax.random.uniform(keys[1], shape, dtype) - 0.5))
    return present * jnp.asarray(_GRID, dtype)[cell] * within


def _log_masses(losses: Losses, like: Array) -> Array:
    """The log of the unnormalised mass of each cell of the grid, `(T, D, cells)`."""

    def at(r: Array) -> Array:
        return jnp.log(_SPACING * jnp.abs(r)) - losses(jnp.full((1, like.shape[1]), r))

    return jax.vmap(at, out_axes=-1)(jnp.asarray(_GRID, like.dtype))
