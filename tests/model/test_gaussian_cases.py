"""Missing data, shapes and singular models, where the answer is known exactly."""

import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxsmooth as js
from jaxsmooth import likelihoods
from jaxsmooth.model.data import prepare
from tests.helpers import assert_matches_clarabel

both_scans = pytest.mark.parametrize("scan", ["sequential", "parallel"])
LEVEL = js.Model(js.Dynamics(), likelihoods.Gaussian())


def exact(model, y, scan="auto"):
    return assert_matches_clarabel(model, y, js.smooth(model, y, scan=scan), 1e-8, 1e-6)


@both_scans
def test_nile_matches_durbin_and_koopman(scan):
    flow = sm.datasets.nile.load_pandas().data.volume
    model = js.Model(js.Dynamics(noise_cov=1469.1), likelihoods.Gaussian(15099))
    level = js.smooth(model, flow, scan=scan).states[:, 0]
    np.testing.assert_allclose([level[0], level[-1]], [1111.6683, 798.3703], atol=1e-4)


def test_three_series_with_gaps_match_kfas():
    results = pathlib.Path(sm.tsa.statespace.__file__).parent.parent / "statespace/tests/results"
    kfas = pd.read_csv(results / "results_smoothing_R.csv")[["alphahat1", "alphahat2", "alphahat3"]]
    y = np.diff(
        sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]], axis=0
    )
    y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 0] = y[119:130, 2] = np.nan
    model = js.Model(js.Dynamics(initial=js.Normal(0, 1e6)), likelihoods.Gaussian())
    np.testing.assert_allclose(js.smooth(model, y).states, kfas, atol=1e-6)


@pytest.mark.long
@both_scans
def test_missing_entries_under_correlated_noise_when_every_size_is_three(scan):
    rng = np.random.default_rng(0)
    a, c, root, y = rng.normal(size=(4, 3, 3))
    likelihood = likelihoods.Gaussian(root @ root.T, matrix=c, offset=[1, 2, 3])

    def model(transition=a, noise=0.5 * np.eye(3), first=np.eye(3)):  # noqa: B008
        return js.Model(
            js.Dynamics(transition, [1, 0, -1], noise, initial=js.Normal(2.0, first)), likelihood
        )

    exact(model(), y, scan)
    y[1, 1] = np.nan
    exact(model(), y, scan)
    exact(model(), np.full((3, 3), np.nan), scan)
    exact(model(noise=np.outer(a[0], a[0])), y, scan)
    exact(model(noise=np.zeros((3, 3))), y, scan)
    exact(model(first=np.zeros((3, 3))), y, scan)
    exact(model(transition=np.eye(3, k=1)), y, scan)
    with pytest.raises(ValueError, match=r"dynamics.noise_cov must be positive semidefinite"):
        js.smooth(model(noise=np.diag([1, 1, -1e-3])), y, scan=scan)
    with pytest.raises(ValueError, match=r"dynamics.initial.cov must be symmetric"):
        js.smooth(model(first=np.triu(np.ones((3, 3)))), y, scan=scan)


def test_a_channel_that_is_all_missing_gives_the_one_channel_fit():
    y = np.stack([np.random.default_rng(0).normal(size=20), np.full(20, np.nan)], axis=1)
    two = js.Model(js.Dynamics(), likelihoods.Gaussian([[1, 0.8], [0.8, 2]], matrix=[[1], [3]]))
    np.testing.assert_allclose(
        js.smooth(two, y).states, js.smooth(LEVEL, y[:, 0]).states, atol=1e-12
    )


@both_scans
def test_a_seasonal_model_with_a_flat_start_and_a_scalar_covariance(scan):
    transition = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
    likelihood = likelihoods.Gaussian(0.1, matrix=[[1, 1, 0, 0]])
    y = np.tile([2.0, 0, -3, 1], 2) + np.random.default_rng(0).normal(size=8)
    exact(js.Model(js.Dynamics(transition, noise_cov=0.3), likelihood), y, scan)
    y[::4] = np.nan  # one season is never seen, so it cannot be told from the level
    with pytest.raises(ValueError, match="undetermined"):
        js.smooth(js.Model(js.Dynamics(transition, noise_cov=0.3), likelihood), y, scan=scan)


@both_scans
def test_a_jump_lands_on_the_step_with_the_large_variance_and_a_drift_gives_a_ramp(scan):
    steps, variances = np.arange(13), js.PerStep(np.where(np.arange(13) == 6, 1e6, 1e-8))
    model = js.Model(js.Dynamics(drift=0.5, noise_cov=variances), likelihoods.Gaussian())
    np.testing.assert_allclose(
        js.smooth(model, 3 + steps / 2, scan=scan).states[:, 0], 3 + steps / 2, atol=1e-12
    )
    y = steps / 2 + 5.0 * (steps >= 6)
    np.testing.assert_allclose(js.smooth(model, y, scan=scan).states[:, 0], y, atol=1e-5)


def moving_point(variance=0.01):
    dynamics = js.Dynamics(np.eye(4) + 0.1 * np.eye(4, k=2), noise_cov=[1e-4, 1e-4, 1e-2, 1e-2])
    return js.Model(dynamics, likelihoods.Gaussian(variance, matrix=np.eye(2, 4)))


@pytest.mark.long
def test_float32_is_near_float64_and_says_when_it_cannot_be():
    y = np.cumsum(np.random.default_rng(0).normal(0, 0.1, (5000, 2)), axis=0)
    single = js.smooth(moving_point(), y.astype(np.float32))
    assert single.states.dtype == single.innovations.dtype == np.float32
    np.testing.assert_allclose(single.states, js.smooth(moving_point(), y).states, atol=1e-4)
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="float64"):
        assert js.smooth(moving_point(1e-4), y + 5e6).status == js.Status.IMPRECISE


def test_rounding_warns_of_blurred_steps_and_not_of_wild_values():
    y = np.cumsum(np.random.default_rng(0).normal(0, 0.1, 100))
    model = js.Model(js.Dynamics(), likelihoods.Gaussian())
    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="Rounding y to float32"):
            prepare(model, y + 5e6 * (np.arange(100) > 80))
        y[[10, 50, 51]] = 9.96921e36
        assert prepare(model, y)["likelihood"].dtype == np.float32


@pytest.mark.long
def test_float32_never_passes_off_a_model_too_stiff_for_it():
    rng = np.random.default_rng(0)
    a, c, y = 0.4 * rng.normal(size=(4, 4)), rng.normal(size=(1, 4)), rng.normal(size=(40, 1))
    solve, verdicts = jax.jit(js.smooth), []
    for variance in 10.0 ** -np.arange(11):
        model = js.Model(
            js.Dynamics(a, initial=js.Normal()), likelihoods.Gaussian(variance, matrix=c)
        )
        single, double = solve(model, y.astype(np.float32)), solve(model, y)
        verdicts.append(bool(single.converged))
        if single.converged:
            np.testing.assert_allclose(
                single.states, double.states, atol=0.03 * double.states.std()
            )
    assert all(verdicts[:4])
    assert not verdicts[-1]


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "y",
    [
        [1, 0, None, 1],
        (1.0, 0.0, float("nan"), 1.0),
        np.ma.array([1, 0, 99, 1], mask=[0, 0, 1, 0]),
        np.ma.array([True, False, True, True], mask=[0, 0, 1, 0]),
        np.ma.masked_invalid([1, 0, np.inf, 1]),
        pd.Series([1, 0, pd.NA, 1], dtype="Int64"),
        pd.Series([True, False, pd.NA, True], dtype="boolean"),
        pd.DataFrame({"a": pd.array([1, 0, pd.NA, 1], dtype="Float64")}),
        read_only([1, 0, np.nan, 1]),
    ],
    ids=lambda y: f"{type(y).__name__}-{getattr(y, 'dtype', '')}",
)
def test_containers_read_as_a_clean_array_and_are_left_unchanged(y):
    before = repr(y)
    solution = js.smooth(LEVEL, y)
    np.testing.assert_allclose(solution.states[:, 0], np.array([8, 5, 7, 9]) / 11, atol=1e-12)
    assert repr(y) == before


def test_integers_and_a_mask_of_observed_entries():
    solution = js.smooth(LEVEL, np.array([1, 0, 99, 1]), observed=[True, True, False, True])
    np.testing.assert_allclose(solution.states[:, 0], np.array([8, 5, 7, 9]) / 11, atol=1e-12)
