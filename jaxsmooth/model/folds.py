"""Folds for time series: in NumPy for concrete data, and else traceable."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.core.devices import numpy_for


def observed_steps(series: Mapping[str, Array | np.ndarray]) -> Array:
    """`(..., N)`: whether a step of data `(..., N, P)` has any entry."""
    xp = numpy_for(series)
    return xp.any(xp.concatenate([~xp.isnan(xp.asarray(y)) for y in series.values()], -1), axis=-1)


def interleaved(observed: Array, folds: int, block: int) -> Array:
    """`(folds, N)` masks that deal out the `observed` steps in turn, `block` at a time.

    The first and last are never held out: predicting them would be extrapolation.
    """
    xp, ones = numpy_for(observed), observed.astype(np.int32)
    # JAX's cumsum may lower to a loop.
    rank = (np.cumsum(ones) if xp is np else jax.lax.associative_scan(jnp.add, ones)) - 1
    turn = (rank - 1) // block
    # The cycle skips a fold at ever longer intervals, so that none keeps in step with a season.
    skipped = xp.sqrt(xp.maximum(turn, 0)).astype(turn.dtype) if folds > 2 else 0
    fold = (turn + skipped) % folds
    inner = observed & (rank > 0) & (rank < rank[-1])
    return inner & (fold == np.arange(folds)[:, None])
