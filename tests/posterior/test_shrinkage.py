"""Bands under a sparse prior that is too strong, against the true states."""

import numpy as np
import pytest

import jaxsmooth as js
from benchmarks import study_coverage as study


@pytest.mark.long
def test_bands_allow_for_shrinkage_and_leave_the_estimate_alone():
    runs = [(*study.simulate("Four jumps", "Gaussian", seed), seed) for seed in range(4)]
    plain, allowed = (
        np.mean([study.band(40.0, "Gaussian", *run, calibrate)[0] for run in runs])
        for calibrate in (False, True)
    )
    assert plain < 0.7 < 0.9 < allowed

    y, strong = runs[0][1], study.model(40.0, "Gaussian")
    found = js.uncertainty(strong, y, draws=100)
    assert found.prior_share < 1
    np.testing.assert_array_equal(found.states, js.smooth(strong, y).states)
    assert js.uncertainty(study.model(2.0, "Gaussian"), y, draws=100).prior_share == 1
