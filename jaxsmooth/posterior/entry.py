"""What the entry points of this package share: their input, their keys and their intervals."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsmooth.core.arguments import check_positive
from jaxsmooth.core.markers import without_free
from jaxsmooth.core.pytree import is_traced
from jaxsmooth.model.data import cast, prepare, working_dtype
from jaxsmooth.model.description import Model
from jaxsmooth.model.shapes import warn_if_transposed


def ready(model: Model, y: Any, observed: Any) -> tuple[Model, dict[str, Any]]:
    """The data as `(N, P)` arrays with NaN for missing, and the model in their dtype."""
    series = prepare(model, y, observed)
    model = cast(without_free(model), working_dtype(series))
    warn_if_transposed(model, series, stacklevel=4)
    return model, series


def as_key(key: Any) -> Array:
    """A JAX random key, from one or from an integer seed."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    if not isinstance(key, jax.Array):
        raise TypeError(f"key must be a jax.random key or an integer seed, but got {key!r:.60}.")
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(key) if key.ndim else jax.random.key(key)


def _check_level(level: Any) -> None:
    if not is_traced(level):
        check_positive(level, "level", below=1)


def normal_interval(centre: Array, variance: Array, level: float) -> tuple[Array, Array]:
    _check_level(level)
    reach = -ndtri(jnp.asarray((1 - level) / 2, centre.dtype)) * jnp.sqrt(variance)
    return centre - reach, centre + reach


def empirical_interval(draws: Array, level: float, axis: int) -> tuple[Array, Array]:
    """Quantiles placed so that one more draw falls between them with probability `level`."""
    _check_level(level)
    count = draws.shape[axis]
    tail = jnp.maximum(((1 - level) / 2 * (count + 1) - 1) / (count - 1), 0)
    lower, upper = jnp.quantile(draws, jnp.array([tail, 1 - tail], draws.dtype), axis=axis)
    return lower, upper
