"""What the objective leaves out of −log p(states, data), because no state affects it."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxsmooth.core import linalg
from jaxsmooth.core.markers import entries
from jaxsmooth.likelihoods import Binomial, NegativeBinomial, PointProcess, Poisson
from jaxsmooth.likelihoods.base import Data, Likelihood
from jaxsmooth.likelihoods.gaussian import Residual
from jaxsmooth.model.description import Model
from jaxsmooth.model.problem import Problem
from jaxsmooth.penalties.term import Term
from jaxsmooth.posterior.densities import log_normaliser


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
    terms = on_innovations(problem)
    total = log_normaliser([term.function for term in terms], presence(terms[0], problem.length))
    for name, likelihood in model.named_likelihoods().items():
        total += of_likelihood(likelihood, data[name], problem.visible)
    return total


def log_factorials(model: Model, data: dict[str, Data]) -> Array | float:
    """Σ log y! over the counts: costly, and free of the parameters too, so `fit` finds it once."""
    counts = Binomial | NegativeBinomial | PointProcess | Poisson
    names = [name for name, each in model.named_likelihoods().items() if isinstance(each, counts)]
    return sum((jnp.sum(gammaln(data[name].values + 1)) for name in names), 0.0)


def of_likelihood(likelihood: Likelihood, data: Data, states: int) -> Array:
    y = data.values
    total, each = jnp.zeros((), y.dtype), jnp.zeros_like(y)
    if isinstance(likelihood, Residual):
        each = -jnp.log(linalg.diagonal(likelihood.whiten(data, states).whitener))
        total = log_normaliser([likelihood.penalty], data.observed.astype(y.dtype))
    elif isinstance(likelihood, Binomial):
        trials = entries(likelihood.trials)
        each = gammaln(trials - y + 1) - gammaln(trials + 1)
    elif isinstance(likelihood, Poisson):
        each = -y * jnp.log(entries(likelihood.exposure))
    elif isinstance(likelihood, NegativeBinomial):
        dispersion = entries(likelihood.dispersion)
        each = gammaln(dispersion) - gammaln(y + dispersion)
    elif isinstance(likelihood, PointProcess):
        each = -y * (jnp.log(likelihood.dt) + likelihood.history_effect(y))
    return total + jnp.sum(jnp.where(data.observed, each, 0))
