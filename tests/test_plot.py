import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsmooth as js
from tests.helpers import steps_in_noise, total_variation


@pytest.fixture
def ax():
    return plt.subplots()[1]


def test_states_with_data_and_a_band(ax):
    model, y = js.Model(js.Dynamics(), js.likelihoods.Gaussian()), np.array([1, 0, np.nan, 1])
    solution = js.smooth(model, y)
    band = (solution.states - 1, solution.states + 2)
    assert js.plot.states(solution, y, ax, times=[2, 4, 6, 8], band=band, ylabel="m") is ax
    data, estimate = ax.lines
    np.testing.assert_array_equal(data.get_xydata(), np.stack([[2, 4, 6, 8], y], axis=1))
    np.testing.assert_array_equal(estimate.get_ydata(), solution.states[:, 0])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == float(band[1].max())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "m")
    with pytest.raises(ValueError, match="history=True"):
        js.plot.convergence(solution, ax)


@pytest.mark.long
def test_convergence_shows_each_iteration(ax):
    solution = js.smooth(total_variation(), steps_in_noise(50), js.ADMM(history=True))
    gap = js.plot.convergence(solution, ax).lines[0]
    np.testing.assert_array_equal(gap.get_ydata(), solution.history.gap[: solution.iterations])
    assert ax.get_yscale() == "log"


def test_counts_are_drawn_with_their_rate_and_their_labels():
    index = pd.period_range("2020-01", periods=4, freq="M", name="month")
    y = pd.Series([3, 9, 4, 12], index, name="cases")
    model = js.Model(js.Dynamics(noise_cov=0.1), js.likelihoods.Poisson(2.0))
    posterior = js.uncertainty(model, y)
    ax = posterior.plot(y, likelihood=model.likelihood)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 2 * np.exp(posterior.states[:, 0]))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(2 * np.exp(posterior.interval()[1].max()), rel=1e-4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("month", "cases")
    with pytest.raises(ValueError, match=r"times must have shape \(4,\)"):
        posterior.plot(times=[[1, 2, 3, 4]])


def test_a_forecast_continues_the_data(ax):
    model = js.Model(js.Dynamics(drift=1.0), js.likelihoods.Gaussian(offset=10.0))
    data, estimate, now = js.forecast(model, [0.0, 1.0], 2).plot(ax).lines
    np.testing.assert_array_equal(data.get_ydata(), [0, 1, np.nan, np.nan])
    np.testing.assert_allclose(estimate.get_ydata(), [0, 1, 2, 3], atol=1e-9)
    assert now.get_xdata()[0] == 2


@pytest.mark.long
def test_a_resampled_band_keeps_to_its_constraint_over_nullable_data(ax):
    likelihood = js.likelihoods.Gaussian(offset=js.Free(1.0))
    model = js.Model(js.Dynamics(), likelihood, [js.StatePrior(js.penalties.Box(lower=0))])
    y = pd.DataFrame({"v": [1, None, 0, 1]}, dtype="Int64")
    js.uncertainty(model, y, draws=40).plot(y, ax, likelihood=likelihood)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(1, abs=1e-4)
