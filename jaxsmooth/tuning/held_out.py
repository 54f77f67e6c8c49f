"""Folds for time series, and the loss of data that a solve did not see."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.core import linalg
from jaxsmooth.free.starts import noise_level
from jaxsmooth.kalman import Path
from jaxsmooth.likelihoods import Custom, PointProcess, Poisson
from jaxsmooth.likelihoods.base import Data, Likelihood
from jaxsmooth.likelihoods.counts import PoissonLoss
from jaxsmooth.likelihoods.gaussian import Residual
from jaxsmooth.penalties import Quadratic, Quantile, QuantileHuber, StudentT
from jaxsmooth.penalties.base import Separable
from jaxsmooth.posterior import constants, densities

# A robust likelihood's residuals count in full up to this many deviations, and at most twice that.
_OUTLIER = 2.5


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


def only(data: Data, steps: Array) -> Data:
    """`data` with all but `steps`, `(N,)` booleans, missing."""
    observed = data.observed & steps[:, None]
    return Data(jnp.where(observed, data.values, 0), observed)


def has_density(likelihood: Likelihood) -> bool:
    """Whether `normaliser` knows what makes the loss a negative log-density."""
    if isinstance(likelihood, Residual):
        return densities.has_density([likelihood.penalty])
    return not isinstance(likelihood, Custom)


def misfit(likelihood: Likelihood, data: Data, held: Array, states: Array) -> Array:
    """The loss of the `held` steps of `data` at `states`, less what does not depend on them."""
    size = states.shape[1]
    if isinstance(likelihood, Residual):
        return _residual_misfit(likelihood, data, held, states)
    (term,) = likelihood.terms(data, size, "")
    argument = term.argument(Path(**dict.fromkeys(Path._fields, states)))
    loss = term.function
    if not isinstance(loss, Separable):
        (term,) = likelihood.terms(only(data, held), size, "")
        return term.value(argument)
    losses = loss.losses(argument)
    if isinstance(loss, PoissonLoss):
        # Half the deviance, which unlike the loss does not cancel at large counts.
        some = PoissonLoss(jnp.where(loss.counts > 0, loss.counts, 1), loss.exposure)
        losses = jnp.where(loss.counts > 0, some.excess(argument), losses)
    return jnp.sum(jnp.where(held[:, None], term.masked(losses), 0))


def normaliser(likelihood: Likelihood, data: Data, held: Array, states: int) -> Array:
    """What `misfit` lacks of the negative log-density, up to a term in the data alone."""
    test = only(data, held)
    if isinstance(likelihood, Poisson):  # the deviance has it all
        return jnp.zeros((), data.values.dtype)
    if not isinstance(likelihood, PointProcess):
        return constants.of_likelihood(likelihood, test, states)
    # The deviance has the log of each step's whole exposure, and the density that of each bin.
    effect = likelihood.history_effect(data.values)
    total = jnp.sum(jnp.where(data.observed, jnp.exp(effect), 0), axis=1, keepdims=True)
    return jnp.sum(test.values * (jnp.log(jnp.where(total > 0, total, 1)) - effect))


def _residual_misfit(likelihood: Residual, data: Data, held: Array, states: Array) -> Array:
    test, size = only(data, held), states.shape[1]
    residual = jnp.where(test.observed, test.values - likelihood.predictor(states), 0)
    penalty = likelihood.penalty
    if not isinstance(penalty, Quadratic | Quantile | QuantileHuber | StudentT):
        noise = noise_level(jnp.where(data.observed, data.values, jnp.nan))
        residual = _tamed(residual, _OUTLIER * jax.lax.stop_gradient(noise))
    whitened = linalg.apply(likelihood.whiten(test, size).whitener, residual)
    # A constraint would score every miss as infinite.
    penalty = Quadratic() if penalty.is_constraint else penalty
    return penalty.value(jnp.where(test.observed, whitened, 0))


def _tamed(residual: Array, limit: Array) -> Array:
    """`residual` within `limit`, bending smoothly towards twice that beyond.

    A convex loss bounds an outlier's pull on the states, but not on a scale: that would grow with
    the outliers until none of them counted as one.
    """
    far = (jnp.abs(residual) > limit) & (limit > 0)
    limit = jnp.where(limit > 0, limit, 1)
    safe = jnp.where(far, residual, 1)
    return jnp.where(far, limit * (2 * jnp.sign(safe) - limit / safe), residual)
