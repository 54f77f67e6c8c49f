"""In float32 a solve is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests import random_models, reference


@pytest.mark.long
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


@pytest.mark.slow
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


def with_years(likelihood):
    t = np.arange(80)
    rows = js.PerStep(np.stack([np.ones(80), t >= 60, 2000 + t / 12], 1)[:, None])
    return js.Model(js.Dynamics(noise_cov=[0.09, 0, 0]), likelihood(matrix=rows))


@pytest.mark.long
@pytest.mark.parametrize(
    "likelihood", [likelihoods.Gaussian, pytest.param(likelihoods.Robust, marks=pytest.mark.slow)]
)
def test_a_calendar_year_as_a_regressor_gives_what_float64_gives(likelihood):
    model, ys = with_years(likelihood), np.float32(np.random.default_rng(0).normal(size=(2, 80)))
    expected = np.array([reference.solve(model, np.float64(y)).states for y in ys])
    with jax.enable_x64(False):
        alone, batch = js.smooth(model, ys[0]), js.smooth_batch(model, ys)
    assert alone.states.dtype == batch.states.dtype == np.float32
    np.testing.assert_allclose(alone.states, expected[0], rtol=1e-2, atol=1e-4)
    np.testing.assert_allclose(batch.states, expected, rtol=1e-2, atol=1e-4)


@pytest.mark.long
def test_admm_takes_as_long_far_from_zero_as_near_it():
    y = np.linspace(0, 1, 400)[:, None] + 0.05 * np.random.default_rng(0).normal(size=(400, 3))
    steps = js.Dynamics(penalty=penalties.GroupL2(100.0, over="state"))
    model = js.Model(steps, likelihoods.Gaussian(cov=0.05**2))
    near, far = (js.smooth(model, np.float32(level + y)) for level in (0, 300))
    assert far.converged and far.iterations <= 1.5 * near.iterations
    np.testing.assert_allclose(far.states - 300, reference.solve(model, y).states, atol=2e-3)


@pytest.mark.parametrize("scan", ["sequential", pytest.param("parallel", marks=pytest.mark.long)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_innovations_of_no_weight_leave_the_data_as_they_are(scan, dtype):
    y = np.random.default_rng(0).normal(size=30).astype(dtype)
    model = js.Model(js.Dynamics(penalty=penalties.Quadratic(0.0)), likelihoods.Gaussian())
    np.testing.assert_allclose(js.smooth(model, y, scan=scan).states[:, 0], y, atol=1e-5)


@pytest.mark.long
def test_gradients_of_a_cubic_trend_are_those_of_float64():
    """Some of its knots are in doubt at float32's tolerance, and a wrong one can turn the sign."""

    @jax.jit
    @jax.grad
    def slope(log_beta, y, truth):
        transition, gain = np.eye(4) + np.eye(4, k=1), np.eye(4)[:, 3:]
        steps = js.Dynamics(transition, noise_gain=gain, penalty=penalties.L1(jnp.exp(log_beta)))
        states = js.smooth(js.Model(steps, likelihoods.Gaussian(matrix=np.eye(1, 4))), y).states
        return jnp.mean((states[:, 0] - truth) ** 2)

    truth = 3 * np.sin(np.arange(200) / 15)
    for seed in range(12):
        given = (4.0 + seed % 4, truth + np.random.default_rng(seed).normal(size=200), truth)
        single = [np.asarray(a, np.float32) for a in given]
        expected = slope(*(np.float64(a) for a in single))
        assert slope(*single) == pytest.approx(expected, rel=0.03, abs=1e-5)
