"""How well `tune` chooses β and ρ, against grids that see the true states."""

import numpy as np

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties


def steps(rng, length, jumps):
    """A piecewise constant signal with levels of unit variance."""
    return rng.normal(size=jumps + 1)[
        np.searchsorted(np.sort(rng.choice(length, jumps)), range(length))
    ]


def simulate(kind, seed, length):
    rng = np.random.default_rng(seed)
    x = steps(rng, length, length // 50)
    if kind == "poisson":
        x = 1.5 + 0.6 * x
        return x, rng.poisson(np.exp(x)).astype(float)
    y = x + rng.normal(size=length)
    if kind == "outliers":
        y += (rng.random(length) < 0.1) * rng.normal(0, 50, length)
    return x, y


LIKELIHOODS = {
    "gaussian": likelihoods.Gaussian(),
    "poisson": likelihoods.Poisson(),
    "outliers": likelihoods.Robust(penalties.Huber(1.345)),
}


def total_variation(beta, kind="gaussian"):
    return js.Model(js.Dynamics(penalty=penalties.L1(beta)), LIKELIHOODS[kind])


def rmse(model, y, x):
    return float(
        np.sqrt(np.mean((np.asarray(js.smooth(model, y).states) - x.reshape(len(x), -1)) ** 2))
    )
