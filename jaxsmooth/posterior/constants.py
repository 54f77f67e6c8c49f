"""What the objective leaves out of −log p(states, data), because no state affects it."""

import jax.numpy as jnp
from jax import Array

from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model.description import Model
from jaxsmooth.model.problem import Problem
from jaxsmooth.penalties.term import Term


def presence(term: Term, length: int) -> Array:
    """`(N, D)`: one where the term is present, and zero elsewhere."""
    return term.masked(jnp.ones((length, term.size), term.matrix.dtype))


def on_innovations(problem: Problem) -> list[Term]:
    return [term for term in problem.terms if term.on == "innovations"]


def left_out(model: Model, data: dict[str, Data], problem: Problem) -> Array:
    """The constants of the innovations' density and of the likelihoods, but `log_factorials`.

    A state prior has none: as in Gao et al., it counts as a pseudo-measurement. Nor has a `Custom`
    loss, which is taken as the whole negative log density.
    """
    steps = (f.log_normaliser(presence(term, problem.length)) for f, term in problem.noises())
    each = model.named_likelihoods().items()
    of_data = sum(likelihood.constant(data[name], problem.visible) for name, likelihood in each)
    return jnp.asarray(sum(steps) + of_data)


def log_factorials(model: Model, data: dict[str, Data]) -> Array:
    """The likelihoods' `data_constant`s, such as Σ log y!."""
    each = model.named_likelihoods().items()
    return jnp.asarray(sum(likelihood.data_constant(data[name]) for name, likelihood in each))
