"""What the entry points of this package share: their input checks and their reports."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxsmooth.core.markers import without_free
from jaxsmooth.core.pytree import is_traced
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.data import cast, prepare, working_dtype
from jaxsmooth.model.description import Model
from jaxsmooth.model.shapes import state_size
from jaxsmooth.smoothing import ConvergenceWarning, check_values
from jaxsmooth.solvers.solution import Status


def ready(model: Model, y: Any, observed: Any) -> tuple[Model, dict[str, Any]]:
    """The data as `(N, P)` arrays with NaN for missing, and the model in their dtype."""
    series = prepare(model, y, observed)
    return cast(without_free(model), working_dtype(series)), series


def as_key(key: Any) -> Array:
    """A JAX random key, from one or from an integer seed."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    if not isinstance(key, jax.Array):
        raise TypeError(f"key must be a jax.random key or an integer seed, but got {key!r:.60}.")
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(key) if key.ndim else jax.random.key(key)


def check_count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, but got {value!r:.60}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def check_level(level: Any) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")


def normal_interval(centre: Array, variance: Array, level: float) -> tuple[Array, Array]:
    check_level(level)
    reach = -ndtri(jnp.asarray((1 - level) / 2, centre.dtype)) * jnp.sqrt(variance)
    return centre - reach, centre + reach


def empirical_interval(draws: Array, level: float, axis: int) -> tuple[Array, Array]:
    """Quantiles placed so that one more draw falls between them with probability `level`."""
    check_level(level)
    count = draws.shape[axis]
    tail = jnp.maximum(((1 - level) / 2 * (count + 1) - 1) / (count - 1), 0)
    lower, upper = jnp.quantile(draws, jnp.array([tail, 1 - tail], draws.dtype), axis=axis)
    return lower, upper


def is_valid(model: Model, data: dict[str, Data]) -> Array:
    """Whether every value lies in its domain."""
    model, data = lax.stop_gradient((model, data))
    return checks.all_hold(checks.requirements(model, data, state_size(model, data)))


def poison(status: Array, dtype: jnp.dtype) -> Array:
    """A factor of one, or NaN if `status` says that there is no answer."""
    void = (status == int(Status.INVALID_INPUT)) | (status == int(Status.UNDETERMINED))
    return jnp.where(void, jnp.nan, 1).astype(dtype)


def report(status: Array, model: Model, series: dict[str, Any], caller: str) -> None:
    """Turn a status into an error or a warning, if it can be read."""
    if is_traced(status):
        return
    found = Status(int(status))
    if found == Status.INVALID_INPUT:
        check_values(model, series)
    if found in (Status.INVALID_INPUT, Status.UNDETERMINED):
        raise ValueError(found.message)
    warn_unless_converged(status, caller, stacklevel=4)


def warn_unless_converged(status: Array, subject: str, stacklevel: int = 3) -> None:
    if not is_traced(status) and (found := Status(int(status))) != Status.CONVERGED:
        message = f"{subject} did not converge: {found.name}. {found.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
