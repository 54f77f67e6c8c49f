"""The folds, and the held-out loss as a true negative log-density."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxsmooth import likelihoods, penalties
from jaxsmooth.free.trials import holds_trials
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import folds as dealing
from jaxsmooth.model.data import cast

interleaved = jax.jit(dealing.interleaved, static_argnums=(1, 2))


@given(st.integers(0, 2**31), st.floats(0.1, 1), st.sampled_from([(2, 1), (5, 1), (3, 4)]))
def test_folds_deal_out_each_inner_observed_step_once(seed, share, settings):
    folds, block = settings
    observed = np.random.default_rng(seed).random(300) < share
    masks = np.asarray(interleaved(observed, folds, block))
    inner = np.flatnonzero(observed)[1:-1]
    np.testing.assert_array_equal(masks.sum(axis=0), np.isin(np.arange(300), inner))
    changes = np.flatnonzero(np.diff(masks[:, inner].argmax(axis=0))) + 1
    np.testing.assert_array_equal(changes, np.arange(block, len(inner), block))


def test_no_fold_hides_one_phase_of_a_season():
    masks = np.asarray(interleaved(np.ones(300, bool), 5, 1))
    for period in range(2, 25):
        for mask in masks:
            assert len(set(np.flatnonzero(~mask) % period)) == period


RNG = np.random.default_rng(0)
ETA = RNG.normal(0, 0.3, (40, 2))
REAL, COUNTS = ETA + RNG.uniform(-1, 1, ETA.shape), RNG.poisson(1.0, ETA.shape).clip(0, 4) * 1.0
HELD = np.arange(40) % 3 == 1


def huber_density(kappa):
    mass = integrate.quad(lambda r: np.exp(-special.huber(kappa, r)), -np.inf, np.inf)[0]
    return -special.huber(kappa, (REAL - ETA) / kappa) - np.log(mass * kappa)


def spike_density(weight):
    rate = 0.1 * weight * np.exp(ETA[:, :1] + np.c_[0 * ETA[:, 0], -weight * COUNTS[:, 0]])
    return stats.poisson.logpmf(COUNTS, rate)


def correlated(v):
    return np.array([[v, 0.5], [0.5, 2.0]])


# For each, the data, then the likelihood and SciPy's log-density as functions of one parameter.
DENSITIES = {
    "gaussian": (
        REAL,
        lambda v: likelihoods.Gaussian(correlated(v)),
        lambda v: stats.multivariate_normal.logpdf(REAL - ETA, cov=correlated(v)),
    ),
    "huber": (REAL, lambda v: likelihoods.Robust(penalties.Huber(v), cov=v**2), huber_density),
    "laplace": (
        REAL,
        lambda v: likelihoods.Robust(penalties.L1(v)),
        lambda v: stats.laplace.logpdf(REAL, ETA, 1 / v),
    ),
    "student": (
        REAL,
        lambda v: likelihoods.Robust(penalties.StudentT(2 * v)),
        lambda v: stats.t.logpdf(REAL, 2 * v, ETA),
    ),
    "poisson": (
        COUNTS,
        likelihoods.Poisson,
        lambda v: stats.poisson.logpmf(COUNTS, v * np.exp(ETA)),
    ),
    "negative binomial": (
        COUNTS,
        likelihoods.NegativeBinomial,
        lambda v: stats.nbinom.logpmf(COUNTS, v, v / (v + np.exp(ETA))),
    ),
    "spikes": (
        COUNTS,
        lambda v: likelihoods.PointProcess(0.1 * v, [-v], matrix=[[1, 0]]),
        spike_density,
    ),
}


@jax.jit
@jax.value_and_grad
def loss(likelihood, y):
    data = Data(y, np.ones(y.shape, bool))
    return likelihood.misfit(data, HELD, ETA) + likelihood.misfit_constant(data, HELD, 2)


@pytest.mark.parametrize("name", DENSITIES)
def test_the_loss_changes_with_a_parameter_as_the_log_density_does(name):
    y, likelihood, density = DENSITIES[name]
    (before, _), (after, gradient) = (loss(cast(likelihood(v), float), y) for v in (0.7, 3.0))
    assert after - before == pytest.approx(np.sum((density(0.7) - density(3.0))[HELD]), abs=1e-3)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(gradient))


def test_an_outlier_adds_a_bounded_loss():
    huber = cast(DENSITIES["huber"][1](1.0), float)
    near, far = (loss(huber, REAL + size * (np.arange(40) == 1)[:, None])[0] for size in (1e3, 1e9))
    assert 0 < far - near < 0.1


@pytest.mark.parametrize(
    ("y", "many"),
    [
        ([1.0, 2.0], False),
        ([[1.0, 2.0], [3.0, 4.0]], False),
        (np.ones((4, 3)), False),
        ({"a": np.ones(3)}, False),
        (np.ones((4, 3, 1)), True),
        ([np.ones(3), np.ones(3)], True),
        ([[1.0, 2.0], [3.0]], True),
        ([{"a": [1.0]}], True),
        ({"a": [np.ones(3)]}, True),
    ],
)
def test_one_series_is_told_from_many_trials(y, many):
    assert holds_trials(y) == many
