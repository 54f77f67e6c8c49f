import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.interpolate

import jaxsmooth as js
from jaxsmooth.recipes.tracking import motion
from tests.helpers import assert_matches_clarabel


def circling(count=80, seed=0):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 60, count))
    truth = 50 * np.stack([np.cos(times / 10), np.sin(times / 10)], axis=1)
    return times, truth, truth + rng.normal(size=truth.shape)


def test_least_squares_is_the_cubic_smoothing_spline_at_any_time():
    times, _, fixes = circling()
    noise, at = np.linspace(0.5, 2, 80), np.array([31.0, 5.5, 58.0])
    result = js.track(times, fixes[:, 0], noise=noise, agility=0.5, robust=False, at=at)
    spline = scipy.interpolate.make_smoothing_spline(times, fixes[:, 0], noise**-2, lam=0.5**-2)
    np.testing.assert_allclose(result.positions, spline(at), atol=1e-5)
    np.testing.assert_allclose(result.velocities, spline(at, 1), atol=1e-5)


def test_defaults_on_shuffled_repeated_dates_and_map_coordinates_with_x64_off():
    times, truth, fixes = circling()
    times[11], fixes[11], truth[11] = times[10], truth[10] + 0.5, truth[10]
    fixes[[20, 50]] += 500
    order = np.random.default_rng(0).permutation(80)
    dates = np.datetime64("2024-05-01") + (1000 * times).astype("timedelta64[ms]")
    with jax.enable_x64(False):
        result = js.track(dates[order], fixes[order] / 100 + 5e6)
    assert np.std(100 * (result.positions - 5e6) - truth[order]) < 0.7
    assert sorted(order[result.outliers]) == [20, 50]
    assert np.median(result.speeds) == pytest.approx(0.05, rel=0.1)
    assert result.plot(unit="m").get_xlabel() == "x (m)"


def test_pandas_labels_come_back_and_swapped_arguments_are_named():
    times, _, fixes = circling()
    fixes[3] = np.nan
    table = pd.DataFrame(fixes, index=np.arange(80) + 100, columns=["east", "north"])
    result = js.track(times, table)
    expected = table.copy()
    expected[:] = js.track(times, fixes).positions
    pd.testing.assert_frame_equal(result.positions, expected)
    assert "fixes=79" in repr(result)
    assert result.plot(unit="m").get_ylabel() == "north (m)"
    with pytest.raises(ValueError, match="order of the arguments"):
        js.track(table, times)


def test_a_code_for_no_reading_is_only_an_outlier():
    times, truth, fixes = circling()
    fixes[[20, 50]] = 9.97e36
    result = js.track(times, fixes)
    assert np.std(result.positions - truth) < 0.7
    assert np.flatnonzero(result.outliers).tolist() == [20, 50]


def test_a_speed_limit_holds_and_is_optimal():
    times, _, fixes = circling(40)
    result = js.track(times, fixes, noise=1.0, agility=0.5, max_speed=4.5)
    assert result.speeds.max() == pytest.approx(4.5, abs=1e-6)
    assert_matches_clarabel(result.model, result.y, result.solution, 1e-6)


def test_constant_acceleration_recovers_a_parabola():
    times = circling()[0]
    result = js.track(times, 3 + times - 4.9 * times**2, motion="acceleration", robust=False)
    np.testing.assert_allclose(result.accelerations, -9.8, atol=1e-5)


@pytest.mark.parametrize("order", [2, 3])
def test_noise_levels_are_recovered_despite_outliers(order):
    rng = np.random.default_rng(0)
    steps = rng.exponential(0.5, 1500)
    x, truth = np.zeros(order), []
    for transition, gain in zip(*motion.kinematics(steps, order, 1), strict=True):
        truth.append((x := transition @ x + 0.3 * gain @ rng.normal(size=order))[0])
    fixes = truth + np.where(rng.random(1500) < 0.02, 100, 2) * rng.normal(size=1500)
    levels = motion.noise_levels(np.cumsum(steps), fixes[:, None], order, None, None)
    np.testing.assert_allclose(levels, (2, 0.3), rtol=0.3)


@pytest.mark.long
def test_the_harbor_seal_shrugs_off_displaced_fixes(data_dir):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the file names no text encoding
        seal = rdata.read_rda(data_dir / "harborSeal.rda")["harborSeal"].dropna(subset="latitude")
    km = 111.2 * np.stack([seal.longitude * np.cos(np.radians(57.5)), seal.latitude], axis=1)
    displaced = km + 100 * (np.arange(len(km)) % 20 == 10)[:, None] * np.array([0.6, 0.8])
    moves = []
    for robust in (True, False):
        clean, moved = (js.track(seal.Time, fixes, robust=robust) for fixes in (km, displaced))
        assert clean.solution.converged
        assert moved.solution.converged
        moves.append(np.linalg.norm(moved.positions - clean.positions, axis=1).mean())
    assert moves[0] <= moves[1] / 3, moves


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions": np.zeros((2, 3))}, "one row for each time"),
        ({"positions": [0, np.inf, 1]}, "infinite at row 1"),
        ({"times": [1, 1, 1]}, "fixes at 2 different times"),
        ({"noise": [1, -1, 1]}, "noise must be finite and at least 0, but is -1.0 at fix 1"),
        ({"max_speed": 0}, "max_speed must be finite and above 0"),
        ({"motion": "jerk"}, "motion must be"),
        ({"at": np.array(["2024-01-01"], "datetime64[D]")}, "same kind as times"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.track(**{"times": [0, 1, 2], "positions": [0.0, 1.0, 3.0]} | arguments)
