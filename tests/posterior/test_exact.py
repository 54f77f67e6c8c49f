"""Exact measurements and large counts, where a posterior's digits are easily lost."""

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import signal, stats

import jaxsmooth as js
from jaxsmooth import likelihoods
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model.data import cast
from tests import random_fits
from tests.posterior.test_bands import statsmodels_smoother

pytestmark = pytest.mark.filterwarnings("ignore:The univariate filtering approach")


def exact_model(kind, unit=1.0):
    """All have two states and one channel. In the spline, no noise reaches it in one step."""
    transition, noise, row = {
        "autoregression": ([[0.5, 0.3], [1, 0]], [1, 0], [1, 0]),
        "spline": ([[1, 1], [0, 1]], [0, 0.1], [1, 0]),
        "sum": ([[1, 0], [0, -0.8]], [0.1, 2], [1, 0.7]),
    }[kind]
    dynamics = js.Dynamics(np.array(transition, float), noise_cov=unit**2 * np.diag(noise))
    return js.Model(dynamics, likelihoods.Gaussian(np.zeros((1, 1)), matrix=[row]))


def gappy():
    y = np.cumsum(np.random.default_rng(0).normal(size=40))
    y[[7, 20, 21, 22, 38, 39]] = np.nan
    return y


@pytest.mark.parametrize("kind", ["autoregression", "spline", "sum"])
@pytest.mark.parametrize(
    ("unit", "dtype"), [(1, np.float64), (1e-8, np.float32), (1e8, np.float32)]
)
def test_exact_measurements_match_statsmodels(kind, unit, dtype):
    y, tol = gappy(), 1e-6 if dtype == np.float64 else 1e-4
    peer, model = statsmodels_smoother(exact_model(kind), y), exact_model(kind, unit)
    with jax.enable_x64(dtype == np.float64):
        found = js.uncertainty(model, (unit * y).astype(dtype))
        draws = np.asarray(found.sample(0, 3))
    assert (found.method, found.cov.dtype, found.status) == ("exact", dtype, 0)
    np.testing.assert_allclose(found.states / unit, peer.smoothed_state.T, atol=tol)
    np.testing.assert_allclose(found.cov / unit**2, peer.smoothed_state_cov.T, atol=tol)
    lagged = peer.smoothed_state_autocov.transpose(2, 0, 1)[2:-1]
    np.testing.assert_allclose(found.lag_cov[2:] / unit**2, lagged, atol=tol)
    assert found.log_evidence + 32 * np.log(unit) == pytest.approx(peer.llf, abs=30 * tol)
    measured = draws @ model.likelihood.matrix[0] / unit
    assert np.nanmax(np.abs(measured - y)) < tol < np.ptp(measured[:, 21])


@pytest.mark.long
def test_an_exact_autoregression_is_fitted_and_forecast_as_by_least_squares():
    y = 50 + signal.lfilter([1], [1, -0.95], np.random.default_rng(0).normal(0, 0.4, 400))
    model = js.Model(js.Dynamics(js.Free(0.5), js.Free(0.0), js.Free()), likelihoods.Gaussian(0.0))
    with jax.enable_x64(False):
        fitted = js.fit(model, y)
        ahead = js.forecast(fitted.model, y, 2)
        bounds = ahead.data_interval()
    line = stats.linregress(y[:-1], y[1:])
    a, b, q = line.slope, line.intercept, np.var(y[1:] - line.slope * y[:-1])
    assert fitted.converged and not fitted.unidentified
    np.testing.assert_allclose(list(fitted.values.values()), [a, b, q], rtol=2e-3)
    errors = list(fitted.standard_errors.values())[:2]
    np.testing.assert_allclose(errors, [line.stderr, line.intercept_stderr], rtol=0.01)
    mean, spread = [a * y[-1] + b, a * (a * y[-1] + b) + b], np.sqrt([q, q + a * a * q])
    np.testing.assert_allclose(bounds, stats.norm.interval(0.95, mean, spread), atol=1e-3)


def test_exact_measurements_that_contradict_the_model_are_reported():
    model = js.Model(js.Dynamics(noise_cov=0.0), likelihoods.Gaussian(0.0))
    with pytest.warns(js.ConvergenceWarning, match="contradict"):
        js.uncertainty(model, [1.0, 2.0, 1.0])


@pytest.mark.long
@pytest.mark.parametrize("more", [{}, {random_fits.DISPERSION: 1e5}], ids=["poisson", "dispersed"])
def test_the_evidence_of_large_counts_keeps_its_digits(more):
    kind = "overdispersed counts" if more else "counts"
    case, rng = random_fits.Case(kind, {}, {random_fits.A: 1.0}), np.random.default_rng(0)
    values = {random_fits.Q: 0.0025} | more
    with jax.enable_x64(False):
        traced = jax.jit(js.uncertainty)
        for level in (1, 1e3, 1e6, 1e8):
            y = np.float32(rng.poisson(level * np.exp(np.cumsum(rng.normal(0, 0.05, (60, 1)), 0))))
            expected = case.evidence(values, y.astype(float))
            for call, tol in ((js.uncertainty, 1e-3), (traced, 0.05)):
                assert call(case.model(values), y).log_evidence == pytest.approx(expected, abs=tol)


@jax.jit
def surprise(likelihood, y, eta):
    data = Data(y, np.ones(y.shape, bool))
    return likelihood.deviance(data, eta) + likelihood.data_constant(data)


@hypothesis.given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 5, 40, 10**6]))
def test_deviances_give_scipys_densities_in_float32(seed, size):
    rng = np.random.default_rng(seed)
    eta = np.float32(rng.normal(size=(8, 1)) * rng.choice([1, 30 / size]))
    mean = np.exp(eta.astype(float))
    for likelihood, law, offset in [
        (likelihoods.Binomial(size), stats.binom(size, 1 / (1 + 1 / mean)), 0),
        (likelihoods.Poisson(size), stats.poisson(size * mean), 0),
        (likelihoods.NegativeBinomial(size), stats.nbinom(size, 1 / (1 + mean)), np.log(size)),
    ]:
        y = np.float32(np.round(np.minimum(law.mean(), 1e7) * rng.uniform(0.999, 1, mean.shape)))
        if np.all(np.isfinite(expected := law.logpmf(y.astype(float)))):
            found = surprise(cast(likelihood, y.dtype), y, np.float32(eta + offset))
            assert found == pytest.approx(-expected.sum(), abs=0.05, rel=1e-4)
