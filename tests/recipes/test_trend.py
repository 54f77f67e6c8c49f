import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jaxsmooth as js
from jaxsmooth import penalties
from jaxsmooth.recipes.trend.tuning import is_rough


def difference_operator(times, order):
    """Tibshirani's D for uneven spacing."""
    operator = np.diff(np.eye(len(times)), axis=0)
    for k in range(1, order + 1):
        operator = np.diff((k / (times[k:] - times[:-k]))[:, None] * operator, axis=0)
    return operator


@pytest.mark.parametrize("order", range(4))
def test_uneven_spacing_and_gaps_match_cvxpy_with_x64_off(order):
    rng = np.random.default_rng(order)
    times = np.cumsum(rng.uniform(0.2, 2, 60))
    y = np.sin(times / 6) + rng.normal(0, 0.1, 60)
    y[[0, 17, 18]] = np.nan
    x, seen, operator = cp.Variable(60), ~np.isnan(y), difference_operator(times, order)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x[seen] - y[seen]) / 2 + 2 * cp.norm1(operator @ x))
    )
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    with jax.enable_x64(False):
        result = js.trend_filter(y, 2.0, order=order, times=times)
    np.testing.assert_allclose(result.solution.objective, problem.value, rtol=1e-6)
    np.testing.assert_allclose(np.asarray(result)[seen], x.value[seen], atol=1e-4)
    if order:
        bends = np.flatnonzero(np.abs(operator @ x.value) > 1e-6) + 1 + order // 2
        np.testing.assert_array_equal(result.knots, bends)


def test_sp500_matches_the_published_objective(data_dir):
    y = np.loadtxt(data_dir / "snp500.txt", delimiter=",")[1:]
    x = js.trend_filter(y, 50.0).trend
    assert np.sum((y - x) ** 2) / 2 + 50 * np.abs(np.diff(x, 2)).sum() == pytest.approx(
        1.401430, abs=2e-6
    )


def test_the_well_log_matches_clarabel_and_shows_its_steps(data_dir):
    z = np.loadtxt(data_dir / "well_log.txt") / 2500
    result = js.trend_filter(z, 10.0, order=0, robust=penalties.Huber(1.0))
    assert result.solution.objective == pytest.approx(2913.4668, abs=2e-4)
    for step in (1070, 1685, 1865, 2408, 2469, 2590):
        assert abs(result.trend[step + 10] - result.trend[step - 10]) > 2


def test_pandas_labels_come_back_and_dates_count_in_their_usual_spacing():
    index = pd.date_range("2020-01-01", periods=60, freq="D", tz="Europe/Oslo", name="day")
    y = pd.Series(np.repeat([0.0, 2.0], 30), index, name="level")
    result = js.trend_filter(y, 3.0, order=0, times=y.index)
    pd.testing.assert_series_equal(result.trend, y * 0.9 + 0.1, atol=1e-6)
    assert result.knots.tolist() == [30]
    assert (result.plot().get_xlabel(), result.plot().get_ylabel()) == ("day", "level")
    frame = js.trend_filter(pd.DataFrame({"a": y, "b": -y}), [3.0, 6.0], order=0)
    expected = pd.DataFrame({"a": y * 0.9 + 0.1, "b": -y * 0.8 - 0.2})
    pd.testing.assert_frame_equal(frame.trend, expected, atol=1e-6)
    assert [k.tolist() for k in frame.knots] == [[30], [30]]


@pytest.mark.long
def test_without_beta_it_is_tuned_and_outliers_do_not_rule_it():
    rng, truth = np.random.default_rng(0), 40 * np.abs(np.linspace(-1, 1, 200))
    y = truth + rng.normal(size=200) + 60 * (rng.random(200) < 0.05)
    tuned = js.trend_filter(y, robust=True)
    errors = [
        np.std(js.trend_filter(y, beta, robust=True).trend - truth)
        for beta in np.geomspace(1, 1e4, 17)
    ]
    assert np.std(tuned.trend - truth) < min(errors) + 0.1


@pytest.mark.parametrize("length", [300, 3000])
def test_a_random_walk_is_told_from_white_noise_and_from_smooth_signals(length):
    rng, t = np.random.default_rng(0), np.arange(length)
    for _ in range(20):
        white = rng.normal(size=length)
        wave = 10 ** rng.uniform(0, 3) * np.sin(t / rng.uniform(1, 30))
        assert not is_rough(white + 10.0 * (t // 70 % 2))
        assert not is_rough(white + wave)
        assert is_rough(white.cumsum()) or length < 1000


def test_the_default_trend_of_prices_does_not_follow_every_day(data_dir):
    y = np.loadtxt(data_dir / "snp500.txt", delimiter=",")[1:]
    assert 10 < len(js.trend_filter(y).knots) < len(y) / 20


def test_a_timescale_passes_over_the_well_logs_bursts_and_keeps_its_steps(data_dir):
    y = np.loadtxt(data_dir / "well_log.txt")
    trend = js.trend_filter(y, order=0, robust=True, timescale=25).trend
    assert y.min() < 70_000 and trend[50:].min() > 95_000
    for step in (1070, 1685, 1865, 2408, 2469, 2590):
        assert abs(trend[step + 15] - trend[step - 15]) > 5000


@pytest.mark.long
@pytest.mark.parametrize("order", range(4))
def test_a_robust_trend_ignores_a_burst_of_any_height_below_the_timescale(order):
    noise = np.random.default_rng(0).normal(size=400)
    for length, kept in ((16, False), (32, True)):
        y = noise + 1000 * (np.abs(np.arange(400) - 199.5) < length / 2)
        trend = js.trend_filter(y, order=order, robust=True, timescale=20).trend
        assert (trend.max() > 500) == kept and (kept or trend.max() < 20)


def test_it_can_be_differentiated():
    y = np.repeat([0.0, 2.0], 30)
    slope = jax.grad(lambda beta: js.trend_filter(y, beta, order=0).trend[0])(3.0)
    assert slope == pytest.approx(1 / 30, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 4}, "order must be 0, 1, 2 or 3"),
        ({"times": [0, 2, 2]}, "times must increase, but do not at index 2"),
        ({"times": [0, 1]}, "times has 2 entries"),
        ({"times": [0, np.nan, 1]}, "times is missing or infinite at index 1"),
        ({"order": 3}, "needs 4 observed values"),
        ({"beta": 1, "timescale": 5}, "either beta or timescale"),
        ({"beta": [1, 2]}, "beta must be a scalar"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.trend_filter([1.0, 2.0, 4.0], **arguments)
