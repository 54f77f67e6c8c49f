"""Checks and small models that several test files share."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from jaxsmooth.batch.reading import read
from jaxsmooth.batch.trials import group_blocks
from tests import reference

SOLVERS = {"admm": js.ADMM(), "interior_point": js.InteriorPoint()}


class NonnegativeL1:
    """A user's penalty, and not a pytree: β Σr for r ≥ 0."""

    def __init__(self, beta):
        self.beta = beta

    def value(self, r):
        return jnp.where(jnp.all(r >= 0), self.beta * jnp.sum(r), jnp.inf)

    def prox(self, r, step):
        return jnp.maximum(r - step * self.beta, 0)

    def in_cvxpy(self, r):
        return self.beta * cp.sum(r), [r >= 0]


def gamma_loss(eta, y):
    """An exponential waiting time with mean exp(eta)."""
    return eta + y * jnp.exp(-eta)


gamma_loss.in_cvxpy = lambda eta, y: eta + cp.multiply(y, cp.exp(-eta))

PENALTIES = {
    "Quadratic": penalties.Quadratic(2.0),
    "L1": penalties.L1(1.5),
    "Huber": penalties.Huber(0.4, 2.0),
    "ElasticNet": penalties.ElasticNet(2.0, 0.6),
    "GroupTime": penalties.GroupL2(4.0, over="time"),
    "GroupState": penalties.GroupL2(1.5, over="state"),
    "Nuclear": penalties.Nuclear(4.0),
    "Box": penalties.Box(-0.3, 0.4),
    "User": NonnegativeL1(0.7),
    "Vapnik": penalties.Vapnik(0.15, 1.5),
    "SmoothInsensitive": penalties.SmoothInsensitive(0.1, 0.5, 3.0),
    "Quantile": penalties.Quantile(0.3, 3.0),
    "QuantileHuber": penalties.QuantileHuber(0.7, 0.3, 3.0),
    "L1Ball": penalties.L1Ball(0.5),
    "L2Ball": penalties.L2Ball(0.4),
    "LInfBall": penalties.LInfBall(0.3),
}
LIKELIHOODS = [
    "Gaussian",
    "Robust",
    "Bernoulli",
    "Binomial",
    "Poisson",
    "NegativeBinomial",
    "PointProcess",
    "Custom",
    "Several",
]


def observe(name, x, rng):
    """A likelihood of two states, and data drawn from it with some entries missing."""
    matrix, offset = np.array([[1.0, 0.4], [-0.3, 0.9], [0.5, 0.5]]), np.array([0.3, -0.2, 0.1])
    link, eta = {"matrix": matrix, "offset": offset}, x @ matrix.T + offset
    chance, cov = 1 / (1 + np.exp(-eta)), 0.2 * np.eye(3) + 0.1
    if name == "Several":
        parts = {key: observe(key, x, rng) for key in ("Bernoulli", "Gaussian", "PointProcess")}
        return {k: part[0] for k, part in parts.items()}, {k: part[1] for k, part in parts.items()}
    if name == "PointProcess":
        likelihood = likelihoods.PointProcess(0.01, [-2.0, 0.4], matrix=matrix[:1], offset=2.5)
        y = rng.random((len(x), 30)) < 0.12 * np.exp(eta[:, :1])
    else:
        likelihood, y = {
            "Gaussian": (likelihoods.Gaussian(cov, **link), eta + rng.normal(0, 0.5, eta.shape)),
            "Robust": (
                likelihoods.Robust(penalties.Huber(0.8), cov, **link),
                eta + rng.standard_t(2, eta.shape) / 2,
            ),
            "Bernoulli": (likelihoods.Bernoulli(**link), rng.random(eta.shape) < chance),
            "Binomial": (likelihoods.Binomial(8, **link), rng.binomial(7, chance)),
            "Poisson": (likelihoods.Poisson(3.0, **link), rng.poisson(3 * np.exp(eta))),
            "NegativeBinomial": (
                likelihoods.NegativeBinomial(4.0, **link),
                rng.poisson(np.exp(eta) * rng.gamma(4, 0.25, eta.shape)),
            ),
            "Custom": (likelihoods.Custom(gamma_loss, **link), rng.exponential(np.exp(eta))),
        }[name]
    return likelihood, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def pairing(likelihood, penalty, steps=14):
    """A two-state model with this likelihood and this penalty on its innovations, and its data."""
    rng = np.random.default_rng([LIKELIHOODS.index(likelihood), list(PENALTIES).index(penalty)])
    x = np.cumsum(rng.normal(size=(steps, 2)) * (rng.random((steps, 1)) < 0.4), axis=0)
    observation, y = observe(likelihood, (x - x.mean(0)) / x.std(), rng)
    dynamics = js.Dynamics(
        [[0.95, 0.1], [-0.05, 0.9]],
        drift=[0.02, -0.01],
        noise_gain=[[0.8, 0.0], [0.3, 0.6]],
        penalty=PENALTIES[penalty],
        initial=js.Normal([0.1, -0.1], [[1.0, 0.2], [0.2, 0.8]]),
    )
    # A faint ridge makes every pairing's solution unique.
    return js.Model(dynamics, observation, [js.StatePrior(penalties.Quadratic(0.05))]), y


def assert_matches_clarabel(model, y, solution, objective=1e-4, states=1e-2):
    """The objective within a relative tolerance, and the states within a share of their spread."""
    expected = reference.solve(model, y)
    assert solution.converged
    np.testing.assert_allclose(solution.objective, expected.objective, rtol=objective, atol=1e-12)
    if states is not None:
        atol = states * max(np.std(expected.states), 1e-6 * np.abs(expected.states).max())
        np.testing.assert_allclose(solution.states, expected.states, rtol=0, atol=atol)
    return expected


def steps_in_noise(length, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.cumsum(3 * rng.normal(size=length) * (rng.random(length) < 0.1))
    return truth + rng.normal(size=length)


def total_variation(beta=2.0, **dynamics):
    return js.Model(js.Dynamics(penalty=penalties.L1(beta), **dynamics), likelihoods.Gaussian())


def assert_ready_for_gpu(function, *args, length):
    """Lowered for CUDA: no host callback, no loop over the `length` steps, no rounded matmul."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [t for t in targets if "callback" in t or "lapack" in t]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", text)
    assert "xla_cpu" not in text
    # A loop over time reads or writes one step of a whole series at a computed index.
    for line in re.findall(r"stablehlo\.dynamic_(?:update_)?slice .*", text):
        whole, *rest = (dims.split("x") for dims in re.findall(r"tensor<((?:\d+x)+)", line))
        assert str(length) not in whole or str(length) in rest[0], line
    for line in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert line.count("HIGHEST") == 2, line
    return text


def group_trials(models, ys):
    return group_blocks(read(models, ys))
