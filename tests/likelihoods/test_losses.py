from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsmooth as js
from jaxsmooth import likelihoods
from jaxsmooth.likelihoods.counts import LogisticLoss, PoissonLoss
from tests.helpers import SOLVERS, assert_matches_clarabel

LOSSES = {
    "poisson": (lambda y: PoissonLoss(y, jnp.ones_like(y)), lambda z, y: np.exp(z) - y),
    "logistic": (
        lambda y: LogisticLoss(y, jnp.ones_like(y)),
        lambda z, y: scipy.special.expit(z) - y * scipy.special.expit(-z),
    ),
}
PROXES = {
    name: jax.jit(lambda y, r, step, make=make: make(y).prox(r, step))
    for name, (make, _) in LOSSES.items()
}


@pytest.mark.parametrize("name", LOSSES)
@settings(max_examples=150)
@given(st.sampled_from([0.0, 1.0, 30.0, 1e6]), st.floats(-3000, 3000), st.floats(-9, 6))
def test_newton_prox_survives_extremes(name, y, r, log_step):
    step, slope = 10**log_step, LOSSES[name][1]
    with np.errstate(over="ignore"):
        root = scipy.optimize.bisect(lambda z: z - r + step * slope(z, y), -1e13, 1e13, maxiter=500)
    ours = PROXES[name](np.array([[y]]), np.array([[r]]), step)
    np.testing.assert_allclose(ours.item(), root, rtol=1e-9, atol=1e-9)


def test_one_spike_train_carries_its_history_through_time():
    spikes = (np.random.default_rng(0).random(60) < 0.3).astype(float)
    spikes[[5, 20]] = np.nan
    likelihood = likelihoods.PointProcess(0.01, [-1.5, 0.0, 0.6], offset=3.0)
    model = js.Model(js.Dynamics(noise_cov=0.05), likelihood)
    assert_matches_clarabel(model, spikes, js.smooth(model, spikes), 1e-6, 1e-3)


def softmax_loss(eta, y, params):
    return jax.nn.logsumexp(params["gain"] * eta) - params["gain"] * eta @ y


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.long
def test_a_custom_loss_of_whole_steps_matches_scipy(solver):
    rng = np.random.default_rng(0)
    y = np.eye(3)[rng.choice(3, 12, p=[0.6, 0.3, 0.1])]
    y[4] = np.nan
    likelihood = likelihoods.Custom(softmax_loss, {"gain": 2.0}, elementwise=False)
    model = js.Model(js.Dynamics(initial=js.StartFrom(0.0)), likelihood)

    def objective(x):
        x = x.reshape(12, 3)
        losses = scipy.special.logsumexp(2 * x, axis=1) - np.sum(2 * x * y, axis=1)
        return np.nansum(losses) + np.sum(np.diff(x, axis=0, prepend=0) ** 2) / 2

    expected = scipy.optimize.minimize(objective, np.zeros(36), tol=1e-9)
    solution = js.smooth(model, y, SOLVERS[solver])
    np.testing.assert_allclose(solution.objective, expected.fun, rtol=1e-5)
    np.testing.assert_allclose(solution.states.ravel(), expected.x, atol=3e-3)
    y[5, 0] = np.nan
    with pytest.raises(ValueError, match="missing in whole steps only"):
        js.smooth(model, y, SOLVERS[solver])


def conditional_mean(a, c, q, r, s, y):
    """E[x | y] from the joint Gaussian of x₀ ~ N(0, I) and the noises (vₙ, eₙ)."""
    (length, p), k = y.shape, len(a)
    cov = scipy.linalg.block_diag(np.eye(k), *[np.block([[q, s], [s.T, r]])] * length)
    unit, x, outputs = np.eye(len(cov)), [np.eye(k, len(cov))], []
    for n in range(length):
        at = k + n * (k + p)
        outputs.append(c @ x[-1] + unit[at + k : at + k + p])
        x.append(a @ x[-1] + unit[at : at + k])
    seen = ~np.isnan(y.ravel())
    h = np.concatenate(outputs)[seen]
    return np.array(x[:-1]) @ cov @ h.T @ np.linalg.solve(h @ cov @ h.T, y.ravel()[seen])


@pytest.mark.long
@pytest.mark.parametrize(
    ("noises", "correlated", "solver"),
    [(5, True, None), (1, False, js.InteriorPoint()), (1, True, js.ADMM(tol=1e-9))],
    ids=["correlated", "exact", "both"],
)
def test_correlated_and_exact_measurements_match_gaussian_conditioning(noises, correlated, solver):
    rng = np.random.default_rng(1)
    a, c, y = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=(10, 2))
    process, measurement = (
        rng.normal(size=(3, 5)),
        rng.normal(size=(2, 5)) * (np.arange(5) < noises),
    )
    q, r, s = process @ process.T, measurement @ measurement.T, process @ measurement.T * correlated
    y[3, 0] = y[6] = y[7, 1] = np.nan
    likelihood = likelihoods.Gaussian(r, matrix=c, cross_cov=s if correlated else None)
    model = js.Model(js.Dynamics(a, noise_cov=q, initial=js.Normal()), likelihood)
    solution = js.smooth(model, y, solver)
    np.testing.assert_allclose(solution.states, conditional_mean(a, c, q, r, s, y), atol=2e-6)
    if noises == 5:
        too_much = js.Model(model.dynamics, likelihoods.Gaussian(r, matrix=c, cross_cov=9 * s))
        with pytest.raises(ValueError, match="cross_cov must be small enough"):
            js.smooth(too_much, y)


@pytest.mark.parametrize(
    ("likelihood", "distribution"),
    [
        (likelihoods.Gaussian, scipy.stats.norm),
        (likelihoods.Bernoulli, lambda eta: scipy.stats.bernoulli(scipy.special.expit(eta))),
        (
            partial(likelihoods.Binomial, 7),
            lambda eta: scipy.stats.binom(7, 1 / (1 + np.exp(-eta))),
        ),
        (
            partial(likelihoods.Poisson, js.Free(3)),
            lambda eta: scipy.stats.poisson(3 * np.exp(eta)),
        ),
        (
            partial(likelihoods.NegativeBinomial, 2),
            lambda eta: scipy.stats.nbinom(2, 2 / (2 + np.exp(eta))),
        ),
        (partial(likelihoods.PointProcess, 0.1), lambda eta: scipy.stats.poisson(np.exp(eta) / 10)),
    ],
)
def test_the_mean_is_in_the_datas_units(likelihood, distribution):
    states = np.random.default_rng(0).normal(size=(5, 2)).astype(np.float32)
    given = likelihood(matrix=[[1, -2]], offset=0.5)
    assert given.mean(states).dtype == np.float32
    expected = distribution(states @ [[1], [-2]] + 0.5).mean()
    np.testing.assert_allclose(given.mean(states), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="states has shape"):
        given.mean(states[:, :1])


def test_the_mean_keeps_numpys_float64_while_x64_is_off():
    with jax.enable_x64(False):
        assert likelihoods.Gaussian(offset=0.1).mean([[5e6 + 0.2]]) == pytest.approx(
            5e6 + 0.3, abs=1e-6
        )
