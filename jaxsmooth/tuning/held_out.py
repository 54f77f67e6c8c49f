"""Folds for time series."""

import jax
import jax.numpy as jnp
from jax import Array


def interleaved(observed: Array, folds: int, block: int) -> Array:
    """`(folds, N)` masks that deal out the `observed` steps in turn, `block` at a time.

    The first and last are never held out: predicting them would be extrapolation.
    """
    rank = jax.lax.associative_scan(jnp.add, observed.astype(int)) - 1  # cumsum may lower to a loop
    turn = (rank - 1) // block
    # The cycle skips a fold at ever longer intervals, so that none keeps in step with a season.
    skipped = jnp.sqrt(jnp.maximum(turn, 0)).astype(turn.dtype) if folds > 2 else 0
    fold = (turn + skipped) % folds
    inner = observed & (rank > 0) & (rank < rank[-1])
    return inner & (fold == jnp.arange(folds)[:, None])
