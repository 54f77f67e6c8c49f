"""`uncertainty` against statsmodels, dense algebra, quadrature and finite differences."""

import dataclasses

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import integrate, stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_AUTOCOV,
    SMOOTHER_STATE_COV,
)
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxsmooth as js
from jaxsmooth import forecast, likelihoods, penalties, simulate, uncertainty
from tests.helpers import assert_ready_for_gpu

N = 13


def gaussian_case(seed, flat):
    """Two states and two correlated channels, with gaps at both ends and in single entries."""
    rng = np.random.default_rng(seed)
    q, r, p = (a @ a.T + 0.1 * np.eye(2) for a in rng.normal(size=(3, 2, 2)))
    transition = np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2))
    initial = None if flat else js.Normal(rng.normal(size=2), p)
    matrix = np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))
    model = js.Model(
        js.Dynamics(transition, rng.normal(size=2), q, initial=initial),
        likelihoods.Gaussian(r, matrix=matrix, offset=rng.normal(size=2)),
    )
    y = rng.normal(size=(N, 2))
    y[[0, 6, -2, -1]] = y[4, 0] = y[8, 1] = np.nan
    return model, y


def statsmodels_smoother(model, y):
    dynamics, likelihood, size = model.dynamics, model.likelihood, len(model.dynamics.transition)
    peer = MLEModel(y, k_states=size)
    peer["transition"], peer["state_intercept"] = (
        dynamics.transition,
        dynamics.drift + np.zeros(size),
    )
    peer["selection"], peer["state_cov"] = np.eye(size), dynamics.noise_cov
    peer["design"], peer["obs_cov"] = likelihood.matrix, likelihood.cov
    peer["obs_intercept"] = np.atleast_1d(likelihood.offset)
    if dynamics.initial is None:
        peer.ssm.initialize_diffuse()
    else:
        peer.ssm.initialize_known(dynamics.initial.mean, dynamics.initial.cov)
    peer.ssm.tolerance = 0  # no switch to steady-state gains
    return peer.ssm.smooth(
        smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV | SMOOTHER_STATE_AUTOCOV
    )


def assert_matches(result, peer):
    close = {"rtol": 1e-7, "atol": 1e-7}
    np.testing.assert_allclose(result.states, peer.smoothed_state.T, **close)
    np.testing.assert_allclose(result.cov, peer.smoothed_state_cov.transpose(2, 0, 1), **close)
    np.testing.assert_allclose(result.log_evidence, peer.llf, rtol=0, atol=1e-7)
    # statsmodels leaves the lag-one covariances of its diffuse steps approximate.
    lagged = peer.smoothed_state_autocov.transpose(2, 0, 1)[peer.nobs_diffuse : -1]
    np.testing.assert_allclose(result.lag_cov[peer.nobs_diffuse :], lagged, **close)


@pytest.mark.parametrize(("scan", "flat"), [("auto", True), ("auto", False), ("parallel", True)])
@pytest.mark.filterwarnings("ignore:The univariate filtering approach")  # of an output not read
@hypothesis.given(seed=st.integers(0, 10**6))
def test_gaussian_models_match_statsmodels(seed, scan, flat):
    model, y = gaussian_case(seed, flat)
    result = uncertainty(model, y, scan=scan)
    assert result.method == "exact"
    assert_matches(result, statsmodels_smoother(model, y))


@pytest.mark.parametrize(
    "change",
    [
        {"noise_cov": np.ones((2, 2))},
        {"noise_cov": np.zeros((2, 2))},
        {"transition": np.array([[0.0, 1.0], [0.0, 0.0]])},
        {"initial": js.Normal(np.ones(2), np.zeros((2, 2)))},
    ],
)
def test_singular_models_are_exact(change):
    model, y = gaussian_case(1, flat=False)
    model = dataclasses.replace(model, dynamics=dataclasses.replace(model.dynamics, **change))
    result = uncertainty(model, y)
    assert_matches(result, statsmodels_smoother(model, y))
    assert np.all(np.diagonal(result.cov, axis1=1, axis2=2) >= 0)


@pytest.mark.long
def test_seasonal_model_with_a_flat_start_in_both_precisions():
    transition = np.array([[1.0, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]])
    model = js.Model(
        js.Dynamics(transition, noise_cov=np.diag([0.1, 0.01, 0, 0])),
        likelihoods.Gaussian(np.eye(1), matrix=np.array([[1.0, 1, 0, 0]])),
    )
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.3, 5000)) + np.tile([2, 0, -3, 1], 1250) + rng.normal(size=5000)
    peer, single = statsmodels_smoother(model, y), uncertainty(model, y.astype(np.float32))
    cov = np.asarray(single.cov)
    assert cov.dtype == np.float32
    np.testing.assert_array_equal(cov, cov.mT)
    assert np.linalg.eigvalsh(cov).min() >= 0
    np.testing.assert_allclose(cov, peer.smoothed_state_cov.transpose(2, 0, 1), atol=1e-4)
    np.testing.assert_allclose(single.log_evidence, peer.llf, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_nile_level_in_any_units(unit):
    y = nile.load().data["volume"] * unit
    model = js.Model(js.Dynamics(noise_cov=1469.1 * unit**2), likelihoods.Gaussian(15099 * unit**2))
    result = uncertainty(model, y)
    assert result.cov[0, 0, 0] / unit**2 == pytest.approx(4032.158, abs=1e-3)
    lower, upper = result.interval(0.9)
    expected = stats.norm.interval(0.9, 1111.6683, 4032.158**0.5)
    np.testing.assert_allclose([lower[0, 0] / unit, upper[0, 0] / unit], expected, atol=1e-3)


@pytest.mark.long
def test_samples_and_resampled_draws_have_the_exact_moments():
    model, y = gaussian_case(2, flat=False)
    exact = uncertainty(model, y)
    resampled = uncertainty(model, y, method="resample", draws=20_000)
    paths = np.asarray(exact.sample(0, 20_000) - exact.states)
    scale = np.asarray(exact.std)
    lagged = np.einsum("sni,snj->nij", paths[:, 1:], paths[:, :-1]) / len(paths)
    for found in (lagged, resampled.lag_cov):
        assert np.max(abs(found - exact.lag_cov) / scale[1:, :, None] / scale[:-1, None]) < 0.04
    np.testing.assert_allclose([paths.std(0), resampled.std], [scale, scale], rtol=0.02)
    bounds = [np.array(each.interval(matrix=[[1, -1]])) for each in (exact, resampled)]
    assert np.max(abs(bounds[0] - bounds[1]) / (bounds[0][1] - bounds[0][0])) < 0.02


@pytest.mark.long
def test_gradient_of_the_evidence_matches_differences():
    model, y = gaussian_case(3, flat=False)
    leaves, structure = jax.tree.flatten(model)
    slopes = jax.tree.leaves(jax.grad(lambda m: uncertainty(m, y).log_evidence)(model))
    for i, leaf in enumerate(leaves):
        change = 1e-6 * np.random.default_rng(i).normal(size=np.shape(leaf))
        ends = [
            uncertainty(structure.unflatten([*leaves[:i], a, *leaves[i + 1 :]]), y).log_evidence
            for a in (leaf + change, leaf - change)
        ]
        np.testing.assert_allclose(np.sum(slopes[i] * change), (ends[0] - ends[1]) / 2, rtol=1e-5)


def test_laplace_matches_dense_algebra_with_scipy_densities():
    rng = np.random.default_rng(0)
    y = {"a": rng.poisson(3.0, N), "b": rng.binomial(5, 0.6, N), "c": rng.poisson(2.0, N)}
    y["a"][3] = 10**4
    model = js.Model(
        js.Dynamics(0.9, 0.1, 0.5, initial=js.StartFrom(0.0)),
        {
            "a": likelihoods.Poisson(2.0),
            "b": likelihoods.Binomial(5, matrix=0.5),
            "c": likelihoods.NegativeBinomial(3.0),
        },
    )
    result = uncertainty(model, y)
    x, difference = np.asarray(result.states[:, 0]), np.eye(N) - 0.9 * np.eye(N, k=-1)

    def log_likelihoods(x):
        return (
            stats.poisson.logpmf(y["a"], 2 * np.exp(x))
            + stats.binom.logpmf(y["b"], 5, 1 / (1 + np.exp(-x / 2)))
            + stats.nbinom.logpmf(y["c"], 3, 3 / (3 + np.exp(x)))
        )

    above, at, below = (log_likelihoods(x + h) for h in (1e-3, 0, -1e-3))
    cov = np.linalg.inv(difference.T @ difference / 0.5 - np.diag(above - 2 * at + below) * 1e6)
    slope = (above - below) / 2e-3 - difference.T @ (difference @ x - 0.1) / 0.5
    np.testing.assert_allclose(cov @ slope, 0, atol=1e-6)
    np.testing.assert_allclose(result.cov[:, 0, 0], np.diag(cov), rtol=1e-5)
    np.testing.assert_allclose(result.lag_cov[:, 0, 0], np.diag(cov, -1), rtol=1e-5)
    joint = at.sum() + stats.norm.logpdf(difference @ x, 0.1, 0.5**0.5).sum()
    evidence = joint + np.linalg.slogdet(2 * np.pi * cov)[1] / 2
    assert result.log_evidence == pytest.approx(evidence, abs=1e-4)


@pytest.mark.slow
def test_resampled_bands_cover_sparse_states_and_meet_constraints():
    rng = np.random.default_rng(0)
    walk = js.Dynamics(penalty=penalties.L1(3.0))
    model = js.Model(walk, likelihoods.Gaussian(), [js.StatePrior(penalties.Box(lower=0.0))])
    x = np.abs(np.cumsum(rng.laplace(scale=1 / 3, size=600)))
    result = uncertainty(model, x + rng.normal(size=600), draws=100)
    lower, upper = (np.asarray(bound[:, 0]) for bound in result.interval())
    assert (result.method, result.log_evidence) == ("resample", None)
    assert 0.91 < np.mean((lower <= x) & (x <= upper)) < 0.99
    assert lower.min() > -1e-6


@pytest.mark.parametrize(
    "penalty", [penalties.L1(2.0), penalties.Huber(0.7, 3.0), penalties.Quantile(0.2)], ids=repr
)
def test_densities_match_quadrature(penalty):
    def mass(end):
        def density(r):
            return np.exp(-value(r))

        return integrate.quad(density, -200, end, points=[-5, -1, 0], limit=200)[0]

    value = jax.jit(lambda r: penalty.value(r[None]))
    one, many = np.ones((1, 1)), np.ones((20_000, 1))
    constant, draws = jax.jit(lambda key: (penalty.log_normaliser(one), penalty.sample(key, many)))(
        jax.random.key(0)
    )
    assert constant == pytest.approx(np.log(mass(200)), abs=1e-4)
    assert np.mean(np.asarray(draws) < 0.5) == pytest.approx(mass(0.5) / mass(200), abs=0.01)


def test_forecast_matches_statsmodels():
    model, y = gaussian_case(4, flat=False)
    ahead, peer = forecast(model, y[:-2], 2), statsmodels_smoother(model, y)
    np.testing.assert_allclose(ahead.states, peer.predicted_state.T[-3:-1])
    np.testing.assert_allclose(ahead.cov, peer.predicted_state_cov.transpose(2, 0, 1)[-3:-1])
    spread = np.sqrt(np.diagonal(peer.forecasts_error_cov))[-2:]
    expected = stats.norm.interval(0.95, peer.forecasts.T[-2:], spread)
    np.testing.assert_allclose(ahead.data_interval(), expected)
    np.testing.assert_allclose(np.std(ahead.sample(0, 20_000)[1], axis=0), spread, rtol=0.02)


def test_bad_input_is_named():
    model, y = gaussian_case(0, flat=True)
    with pytest.raises(ValueError, match="undetermined"):
        uncertainty(model, y * np.nan)
    with pytest.raises(ValueError, match="y must be finite"):
        uncertainty(model, y + np.inf)
    with pytest.raises(ValueError, match="level must be strictly between 0 and 1"):
        uncertainty(model, y).interval(95)
    with pytest.raises(ValueError, match="needs smooth penalties"):
        uncertainty(js.Model(js.Dynamics(), likelihoods.Robust()), y, method="laplace")
    varying = js.Model(js.Dynamics(drift=js.PerStep(np.ones(N))), likelihoods.Gaussian())
    with pytest.raises(ValueError, match="16 in all"):
        forecast(varying, y, 3)


def test_a_posterior_with_no_mode_warns():
    with pytest.warns(js.ConvergenceWarning, match="minimum exists"):
        uncertainty(js.Model(js.Dynamics(), likelihoods.Bernoulli()), np.ones(5))


@pytest.mark.long
def test_bands_and_the_gradient_of_the_evidence_lower_for_cuda():
    model = js.Model(js.Dynamics(0.9, initial=js.Normal()), likelihoods.Poisson())

    def evidence(model, y):
        result = uncertainty(model, y)
        return result.log_evidence, (result.cov, result.sample(0), simulate(model, 0, 11))

    assert_ready_for_gpu(jax.grad(evidence, has_aux=True), model, np.ones(11), length=11)
