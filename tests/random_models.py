"""Seeded random convex models. Draws of one structure differ in numbers but share a compilation."""

import dataclasses
import math

import numpy as np

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties

DYNAMICS = ["walk", "integrator", "stable", "singular", "spline"]
LOSSES = [
    "Gaussian",
    "Huber",
    "L1",
    "Poisson",
    "Bernoulli",
    "Quantile",
    "Vapnik",
    "NegativeBinomial",
]
STEPS = [
    "L1",
    "Huber",
    "Quadratic",
    "ElasticNet",
    "GroupL2",
    "L1",
    "QuantileHuber",
    "Huber",
    "Nuclear",
]
PRIORS = [None, "Box", None, "L1", "L2Ball", None, "Box", "L1Ball", "GroupL2", "LInfBall", None]


def describe(structure):
    names = (DYNAMICS, LOSSES, STEPS, PRIORS)
    size = 1 + (3 * structure + structure // 8) % 8
    return size, *(each[structure % len(each)] for each in names)


def random_model(structure, draw):
    """The model and data in natural units, and the same in random ones: `(natural, scaled, unit)`."""
    unit = 10 ** np.random.default_rng([structure, draw, 1]).uniform(-6, 6)
    return _build(structure, draw, 1.0), _build(structure, draw, unit), unit


def shifted(model, y, levels):
    """The problem moved by `levels` noise levels, less any prior that is centred on zero."""
    dynamics, likelihood = model.dynamics, model.likelihood
    matrix, transition = (
        np.diag(a) if a.ndim == 1 else a for a in (likelihood.matrix, dynamics.transition)
    )
    # In a chain of integrators only the position moves.
    moves = np.all(transition == np.eye(len(transition)), axis=0)
    moves = moves + (not moves.any()) * 1.0
    shift = moves * levels * getattr(likelihood, "cov", 1.0) ** 0.5 / np.abs(matrix @ moves).max()
    continuous = isinstance(likelihood, likelihoods.Robust)
    if not continuous:
        likelihood = dataclasses.replace(likelihood, offset=likelihood.offset - matrix @ shift)
    initial = dynamics.initial
    if isinstance(initial, js.Normal):
        initial = js.Normal(shift, initial.cov)
    elif initial is not None:
        initial = js.StartFrom(shift)
    dynamics = dataclasses.replace(dynamics, drift=shift - transition @ shift, initial=initial)
    priors = []
    for prior in model.priors:
        if isinstance(box := prior.penalty, penalties.Box):
            bounds = (a + prior.matrix @ shift for a in (box.lower, box.upper))
            priors.append(js.StatePrior(penalties.Box(*bounds), prior.matrix))
        elif not levels:
            priors.append(prior)
    return js.Model(dynamics, likelihood, priors), y + continuous * matrix @ shift


def _build(structure, draw, unit):
    rng = np.random.default_rng([structure, draw])
    size, kind, loss, step, prior = describe(structure)
    steps = 16 if step == "Nuclear" else 150
    channels = size if kind == "walk" else 1 + structure % min(size, 3)
    transition, gain = _dynamics(kind, size, rng)
    noise = rng.standard_t(3, (steps, gain.shape[1])) * (
        rng.random((steps, 1)) < rng.uniform(0.05, 1)
    )
    x = np.zeros((steps, size))
    for n in range(1, steps):
        x[n] = transition @ x[n - 1] + gain @ noise[n]
    design = (
        np.eye(channels, size) if kind in ("walk", "spline") else rng.normal(size=(channels, size))
    )
    design = design / max((x @ design.T).std(), 1e-3 * np.abs(gain).max())

    eta, matrix = x @ design.T, (np.diag(design) if kind == "walk" else design) / unit
    if loss in ("Poisson", "NegativeBinomial"):
        offset = rng.uniform(-1, 4)
        y = rng.poisson(np.exp(np.minimum(eta + offset, 9))).astype(float)
        extra = {"dispersion": rng.uniform(1, 20)} if loss == "NegativeBinomial" else {}
        likelihood = getattr(likelihoods, loss)(matrix=matrix, offset=offset, **extra)
    elif loss == "Bernoulli":
        y = (rng.random(eta.shape) < 1 / (1 + np.exp(-eta))).astype(float)
        likelihood = likelihoods.Bernoulli(matrix=matrix)
    else:
        sigma, wild = 10 ** rng.uniform(-2, 0), rng.random(eta.shape) < 0.1 * (loss != "Gaussian")
        y = unit * (eta + sigma * np.where(wild, 50, 1) * rng.normal(size=eta.shape))
        penalty = _penalty("Quadratic" if loss == "Gaussian" else loss, 1.0, rng)
        likelihood = likelihoods.Robust(penalty, (sigma * unit) ** 2, matrix=matrix * unit)
    y[rng.random(y.shape) < rng.uniform(0, 0.3)] = np.nan
    start = rng.integers(steps * 5 // 6)
    y[start : start + rng.integers(steps // 6)] = np.nan

    flat = kind in ("walk", "spline") and size < 4 and loss != "Bernoulli"
    spread = np.maximum(x.std(0), 1e-3 * np.abs(gain).max())
    initial = (
        js.StartFrom(0.0)
        if structure % 3 == 2
        else None
        if flat
        else js.Normal(0.0, (unit * spread) ** 2)
    )
    if kind == "walk":
        transition, gain = np.diag(transition), np.diag(gain)
    penalty = _penalty(step, 10 ** rng.uniform(-3, 3), rng)
    dynamics = js.Dynamics(transition, noise_gain=gain * unit, penalty=penalty, initial=initial)
    priors = []
    if prior is not None:
        picked = np.eye(min(size, 2), size) / spread
        priors = [js.StatePrior(_prior(prior, x @ picked.T, rng), picked / unit)]
    return js.Model(dynamics, likelihood, priors), y


def _dynamics(kind, size, rng):
    if kind == "walk":
        return np.eye(size), np.diag(10 ** rng.uniform(-2, 1, size))
    if kind in ("stable", "singular"):
        transition = rng.normal(size=(size, size))
        transition *= rng.uniform(0.5, 1) / np.abs(np.linalg.eigvals(transition)).max()
        return transition, rng.normal(size=(size, size if kind == "stable" else (size + 1) // 2))
    # Chains of up to three integrators with a short step: the stiff case.
    dt, transition, gain = 10 ** rng.uniform(-2, 0), np.eye(size), np.zeros((size, size))
    blocks = [range(k, min(k + 3, size)) for k in range(0, size, 3)]
    for block in blocks:
        order = [block[-1] - k for k in block]
        for k in block:
            transition[k, k : block[-1] + 1] = [
                dt**j / math.factorial(j) for j in range(block[-1] - k + 1)
            ]
        cov = [
            [
                dt ** (i + j + 1) / ((i + j + 1) * math.factorial(i) * math.factorial(j))
                for j in order
            ]
            for i in order
        ]
        gain[np.ix_(block, block)] = np.linalg.cholesky(cov)
    if kind == "integrator":
        gain = dt * np.eye(size)[:, [block[-1] for block in blocks]]
    return transition, gain


def _penalty(name, beta, rng):
    options = {
        "Huber": {"kappa": rng.uniform(0.3, 2)},
        "Quantile": {"tau": rng.uniform(0.1, 0.9)},
        "QuantileHuber": {"tau": rng.uniform(0.1, 0.9), "kappa": rng.uniform(0.1, 2)},
        "Vapnik": {"epsilon": rng.uniform(0, 1)},
        "ElasticNet": {"l1_ratio": rng.uniform(0.1, 0.9)},
    }
    return getattr(penalties, name)(beta=beta, **options.get(name, {}))


def _prior(name, truth, rng):
    """A prior that binds. Every constraint admits the zero path, so the model is feasible."""
    tight = rng.uniform(0.3, 1)
    if name == "Box":
        return penalties.Box(tight * truth.min(0) - 0.05, tight * truth.max(0) + 0.05)
    if name.endswith("Ball"):
        return getattr(penalties, name)(tight * np.abs(truth).max() + 0.05)
    beta = 10 ** rng.uniform(-3, 3)
    return penalties.L1(beta) if name == "L1" else penalties.GroupL2(beta, over="state")
