"""What the model asks of a likelihood: its size, its conditions on the data, and its terms."""

from collections.abc import Iterator
from typing import NamedTuple

from jax import Array

from jaxsmooth.core import linalg
from jaxsmooth.core.markers import as_operator, as_rows
from jaxsmooth.core.pytree import Numeric, number, pytree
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

    def _predictors(self, columns: int) -> int | None:
        """The length of η for data with this many columns; `None` if any will do."""
        return columns

    def _requirements(self, data: Data, name: str) -> Iterator[Requirement]:
        """Conditions on the observed values beyond being finite. `name` is the data's."""
        yield from ()

    def _terms(self, data: Data, states: int, name: str) -> tuple[Term, ...]:
        raise NotImplementedError

    def _predictor(self, states: Array) -> Array:
        """η, `(N, P)`."""
        eta = linalg.apply(as_operator(self.matrix, states.shape[1]), states)
        return eta + as_rows(self.offset, eta.shape[1])

    def _on_predictor(self, loss: Penalty, mask: Array, states: int, name: str) -> Term:
        matrix = as_operator(self.matrix, states)
        return Term(loss, matrix, as_rows(self.offset, matrix.shape[1]), mask, name, is_data=True)
