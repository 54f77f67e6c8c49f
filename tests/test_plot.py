import matplotlib.pyplot as plt
import numpy as np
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


def test_convergence_shows_each_iteration(ax):
    solution = js.smooth(total_variation(), steps_in_noise(50), js.ADMM(history=True))
    gap = js.plot.convergence(solution, ax).lines[0]
    np.testing.assert_array_equal(gap.get_ydata(), solution.history.gap[: solution.iterations])
    assert ax.get_yscale() == "log"
