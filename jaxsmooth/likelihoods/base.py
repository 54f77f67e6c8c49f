"""What the model asks of a likelihood: its size, its conditions on the data, and its terms."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.core import linalg
from jaxsmooth.core.markers import as_operator, as_rows, step_shape, without_free
from jaxsmooth.core.pytree import Numeric, is_traced, number, pytree
from jaxsmooth.kalman.moments import variances
from jaxsmooth.penalties.base import Penalty, Requirement
from jaxsmooth.penalties.term import Term


class Data(NamedTuple):
    """One likelihood's data, `(N, P)`. `values` is zero wherever `observed` is false."""

    values: Array
    observed: Array


@pytree
class Likelihood:
    """A negative log-likelihood of the predictor η = `matrix` x + `offset`."""

    matrix: Numeric = number("real", default=1.0, kw_only=True)
    offset: Numeric = number("real", default=0.0, kw_only=True)

    def mean(self, states: Any) -> Any:
        """The expected data `(N, P)` at `states` `(N, K)`: the fit, in the data's units."""
        states = states if isinstance(states, Array) else np.asarray(states)
        if states.ndim != 2:
            raise ValueError(f"states must have shape (N, K), but has {states.shape}.")
        plain = without_free(self, "likelihood")
        if step_shape(plain.matrix)[-1:] not in ((), states.shape[1:]):
            raise ValueError(
                f"states has shape {states.shape}, but the matrix has {step_shape(plain.matrix)}."
            )
        dtype = states.dtype if states.dtype.kind == "f" else jnp.result_type(float)
        # The recipes return NumPy's float64 even if JAX's is off, and then get the same back.
        if dtype != jax.dtypes.canonicalize_dtype(dtype) and not is_traced(self):
            with jax.enable_x64(True):
                return np.asarray(self.mean(states))
        return plain.inverse_link(plain.predictor(jnp.asarray(states, dtype))).astype(dtype)

    def inverse_link(self, eta: Array) -> Array:
        raise ValueError(f"{self!r} has no known mean. Apply your own link to the states.")

    def predictors(self, columns: int) -> int | None:
        """The length of η for data with this many columns; `None` if any will do."""
        return columns

    def requirements(self, data: Data, name: str) -> Iterator[Requirement]:
        """Conditions on the observed values beyond being finite. `name` is the data's."""
        yield from ()

    def terms(self, data: Data, states: int, name: str) -> tuple[Term, ...]:
        raise NotImplementedError

    def predictor(self, states: Array) -> Array:
        """η, `(N, P)`."""
        eta = linalg.apply(as_operator(self.matrix, states.shape[1]), states)
        return eta + as_rows(self.offset, eta.shape[1])

    def predictor_variances(self, cov: Array) -> Array:
        """The variance of each entry of η, given the states' covariance as an operator."""
        return variances(as_operator(self.matrix, cov.shape[1]).astype(cov.dtype), cov)

    def on_predictor(self, loss: Penalty, mask: Array, states: int, name: str) -> Term:
        matrix = as_operator(self.matrix, states)
        return Term(loss, matrix, as_rows(self.offset, matrix.shape[1]), mask, name, is_data=True)
