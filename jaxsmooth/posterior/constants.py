"""What the objective leaves out of −log p(states, data), because no state affects it."""

import dataclasses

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
    """The constants of the innovations' density and of the likelihoods, but the data's own.

    A state prior has none: as in Gao et al., it counts as a pseudo-measurement. Nor has a `Custom`
    loss, which is taken as the whole negative log density.
    """
    steps = (f.log_normaliser(presence(term, problem.length)) for f, term in problem.noises())
    names, each = {term.name for term in problem.terms}, model.named_likelihoods().items()
    of_data = (one.constant(data[name], problem.visible) for name, one in each if name in names)
    return jnp.asarray(sum(steps) + sum(of_data))


def without_counts(
    model: Model, data: dict[str, Data], problem: Problem, states: Array
) -> tuple[Problem, Array]:
    """`problem` less the likelihoods that have a `deviance`, and the sum of those at `states`."""
    own = {name: one for name, one in model.named_likelihoods().items() if one.has_deviance}
    rest = dataclasses.replace(problem, terms=tuple(t for t in problem.terms if t.name not in own))
    shown = states[:, : problem.visible]
    return rest, jnp.asarray(sum(one.deviance(data[name], shown) for name, one in own.items()))


def data_constants(model: Model, data: dict[str, Data]) -> Array | float:
    """What is then left of −log p(states, data), which depends on the data alone."""
    return sum(one.data_constant(data[name]) for name, one in model.named_likelihoods().items())
