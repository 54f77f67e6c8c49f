"""In float32 a solve is right, or says that it is not."""

import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests import random_models, reference


def test_exact_data_with_gaps_keep_their_digits():
    """The data outweigh the dynamics by 10⁸, and only the dynamics tell of the gaps."""
    y = 10 + np.sin(np.arange(30.0))
    y[[4, 11, 12]] = np.nan
    model = js.Model(js.Dynamics(penalty=penalties.Huber(10.0)), likelihoods.Gaussian(1e-8))
    solution = js.smooth(model, np.float32(y), js.ADMM())
    seen = np.flatnonzero(np.isfinite(y))
    np.testing.assert_allclose(
        solution.states[:, 0], np.interp(range(30), seen, y[seen]), atol=1e-3
    )


@pytest.mark.long
def test_admm_does_not_report_a_runaway_iterate_as_converged():
    """Seven states seen through three nearly exact channels, which float32 often cannot hold."""
    solve, outcomes = jax.jit(js.smooth), set()
    for draw in (1, 5, 6, 11, 14, 16):
        natural, (model, y), _ = random_models.random_model(2, draw)
        solution = solve(model, np.float32(y), js.ADMM())
        outcomes.add(bool(solution.converged))
        if solution.converged:
            assert solution.objective == pytest.approx(
                reference.solve(*natural).objective, rel=1e-2
            )
    assert outcomes == {True, False}
