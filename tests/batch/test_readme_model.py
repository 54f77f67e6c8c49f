"""The README's model in a batch, on a real recording and on a device that is not the first."""

import pathlib
import subprocess
import sys

import numpy as np
import pytest

import jaxsmooth as js

MODEL = js.Model(js.Dynamics(penalty=js.penalties.L1(6.0)), js.likelihoods.Robust())


@pytest.mark.long
def test_each_trial_of_the_well_log_equals_its_own_smooth(data_dir):
    log = np.loadtxt(data_dir / "well_log.txt") / 2500
    trials = np.split(log, np.cumsum([400, 450, 500, 420, 480, 440, 460, 430]))
    batch = js.smooth_batch(MODEL, trials)
    assert batch.converged.all()
    for found, y in zip(batch, trials, strict=True):
        alone = js.smooth(MODEL, y)
        np.testing.assert_allclose(found.objective, alone.objective, rtol=1e-9)
        # Six residuals on Huber's straight part balance β exactly, which leaves a level some play.
        np.testing.assert_allclose(found.states, alone.states, atol=1e-2)


@pytest.mark.long
def test_work_happens_and_is_sized_where_the_data_are():
    command = [sys.executable, "-m", "tests.batch.second_device"]
    root = pathlib.Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
