"""Sums and maxima for use inside iterations.

XLA's CPU backend hands a plain reduction, with the arithmetic that feeds it, to a library that is
7 to 20 times slower on tall arrays. A combiner that it does not recognise keeps the work in XLA's
own code, so these two spell out the passing on of NaN that the plain ones imply.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Axis = int | tuple[int, ...] | None


def _reduce(x: Array, start: float, combine: Callable[[Array, Array], Array], axis: Axis) -> Array:
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis) % x.ndim)
    result = lax.reduce(x, np.array(start, x.dtype), combine, axes)
    return result if axis is None else jnp.expand_dims(result, axes)


def _is_wide(x: Array) -> bool:
    """On long rows the library is the quicker one."""
    return x.ndim > 1 and x.shape[-1] >= 16


def _add(a: Array, b: Array) -> Array:
    return a + lax.select(b == b, b, lax.full_like(b, np.nan))


def _larger(a: Array, b: Array) -> Array:
    return lax.select((a > b) | (a != a), a, b)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def total(x: Array, axis: Axis = None) -> Array:
    """The sum of `x`. A given axis is kept, with length 1."""
    if _is_wide(x):
        return jnp.sum(x, axis=axis, keepdims=axis is not None)
    return _reduce(x, 0, _add, axis)


@total.defjvp
def _total_jvp(axis: Axis, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return total(*primals, axis), jnp.sum(*tangents, axis=axis, keepdims=axis is not None)


def largest(x: Array) -> Array:
    """The maximum of `x`, with no derivative."""
    return _reduce(lax.stop_gradient(x), -np.inf, _larger, None)
