"""The whole posterior of one state over three steps, by summing over a lattice.

Penalties enter by their `value` alone, which other tests hold to cvxpy, and are normalised here.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

from jaxsmooth.model.data import cast
from tests import reference

STEPS = 3


class Posterior(NamedTuple):
    log_evidence: float
    std: np.ndarray


def lattice(dimensions, points, reach):
    """Points `(·, dimensions)`, densest near zero, and the log of each one's volume."""
    edges = np.sinh(np.linspace(-1, 1, points + 1) * np.arcsinh(2 * reach)) / 2
    axes = ((edges[1:] + edges[:-1]) / 2, np.log(np.diff(edges)))
    at, logs = (np.stack(np.meshgrid(*[a] * dimensions), -1).reshape(-1, dimensions) for a in axes)
    return at, logs.sum(1)


def values(penalty, r):
    return np.asarray(jax.jit(jax.vmap(cast(penalty, r.dtype).value))(r[:, :, None]))


def log_density(penalty, r):
    at, volume = lattice(r.shape[1], 90, 20)
    return -values(penalty, r) - special.logsumexp(volume - values(penalty, at))


def deviation(penalty, steps):
    """The standard deviation of one entry among `steps` that have the penalty's density."""
    at, volume = lattice(steps, 90, 20)
    weights = special.softmax(volume - values(penalty, at))
    return np.sqrt(weights @ (at[:, 0] - weights @ at[:, 0]) ** 2)


def law(likelihood, eta):
    """The distribution of one datum, from SciPy."""
    kind, mean = type(likelihood).__name__, np.exp(eta)
    if kind in ("Custom", "UserLikelihood"):
        return stats.expon(scale=mean)
    if kind == "NegativeBinomial":
        return stats.nbinom(likelihood.dispersion, 1 / (1 + mean / likelihood.dispersion))
    if kind == "Poisson":
        return stats.poisson(likelihood.exposure * mean)
    return stats.binom(round(getattr(likelihood, "trials", 1)), special.expit(eta))


def _of_data(likelihood, x, y):
    eta = np.squeeze(likelihood.matrix) * x + likelihood.offset
    if hasattr(likelihood, "cov"):
        root = np.sqrt(likelihood.cov)
        return log_density(likelihood.penalty, (y[:, 0] - eta) / root) - STEPS * np.log(root)
    if hasattr(likelihood, "history"):
        lagged = [np.convolve(train, [0, *likelihood.history])[: len(train)] for train in y]
        counts, exposure = (a[:, 0] for a in reference.spike_statistics(likelihood, y))
        fixed = np.sum(y * (np.log(likelihood.dt) + lagged))
        return np.sum(counts * eta - exposure * np.exp(eta), axis=1) + fixed
    each = law(likelihood, eta)
    return np.sum((each.logpmf if hasattr(each.dist, "pmf") else each.logpdf)(y[:, 0]), axis=1)


def posterior(model, y):
    """For a model of one row of the grid. A state prior is not normalised."""
    dynamics, (x, total) = model.dynamics, lattice(STEPS, 90, 5)
    root = np.sqrt(dynamics.noise_cov)
    moves = x[:, 1:] - np.squeeze(dynamics.transition) * x[:, :-1] - np.squeeze(dynamics.drift)
    total += stats.norm(dynamics.initial.mean, np.sqrt(dynamics.initial.cov)).logpdf(x[:, 0])
    total += log_density(dynamics.penalty, moves / root) - (STEPS - 1) * np.log(root)
    total += _of_data(model.likelihood, x, y)
    for prior in model.priors:
        total -= values(prior.penalty, np.squeeze(prior.matrix) * x)
    weights = special.softmax(total)
    return Posterior(special.logsumexp(total), np.sqrt(weights @ (x - weights @ x) ** 2))
