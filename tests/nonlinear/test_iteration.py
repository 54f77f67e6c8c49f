"""The optimum of a nonlinear model, against SciPy and against the linear solvers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsmooth as js
from benchmarks.nonlinear_cases import PENDULUM, RADAR, SYSTEMS, swing
from jaxsmooth import likelihoods, penalties

long, slow = pytest.mark.long, pytest.mark.slow


def with_dynamics(model, **fields):
    return dataclasses.replace(model, dynamics=dataclasses.replace(model.dynamics, **fields))


@pytest.mark.parametrize(
    ("name", "scan"),
    [
        pytest.param("pendulum", "sequential", marks=long),
        pytest.param("turn", "sequential", marks=slow),
        pytest.param("Lorenz", "parallel", marks=long),
        pytest.param("pendulum", "parallel", marks=slow),
        pytest.param("turn", "parallel", marks=slow),
        pytest.param("Lorenz", "sequential", marks=slow),
    ],
)
def test_the_default_start_reaches_what_scipy_does_from_the_truth(name, scan):
    system = SYSTEMS[name]
    for seed in range(3):
        truth, y = system.draw(seed)
        solution, (states, objective) = (
            js.smooth(system.model(), y, scan=scan),
            system.optimum(truth, y),
        )
        assert_allclose(solution.objective, objective, rtol=1e-8)
        assert_allclose(solution.states, states, atol=1e-3)


def test_init_chooses_the_optimum_and_the_objective_falls():
    square = likelihoods.Gaussian(0.1, matrix=js.Nonlinear(lambda x, _: x**2))
    model, y = js.Model(js.Dynamics(), square), np.full(6, 4.0)
    for start in (-0.05, 30.0):
        solution = js.smooth(model, y, js.InteriorPoint(history=True), init=np.full(6, start))
        assert_allclose(solution.states, 2 * np.sign(start))
        objectives = solution.history.objective[: int(solution.iterations)]
        assert len(objectives) > 3 and np.all(np.diff(objectives) <= 1e-12)
        assert objectives[0] < 6 * (start**2 - 4) ** 2 / 0.2


def test_a_step_into_nan_is_shortened_and_an_optimum_behind_nan_is_not_converged():
    def log_above(x, floor):
        return jnp.where(x > floor, jnp.log(x), jnp.nan)

    def solve(floor, start):
        sensor = likelihoods.Gaussian(matrix=js.Nonlinear(log_above, floor))
        return js.smooth(js.Model(js.Dynamics(), sensor), np.full(5, -3.0), init=np.full(5, start))

    assert_allclose(solve(0.0, 10.0).states, np.exp(-3))
    with pytest.warns(js.ConvergenceWarning, match="STALLED"):
        assert_allclose(solve(1.0, 10.0).states, 1, rtol=1e-3)
    with pytest.warns(js.ConvergenceWarning, match="BREAKDOWN"):
        solve(1.0, 0.5)


@long
def test_bearings_cross_the_cut_with_outliers_in_float32():
    """Turning the whole scene by a half takes the cut away, and changes nothing else."""
    truth, y = RADAR.draw(0, outliers=0.1)
    assert np.ptp(np.arctan2(truth[:, 1], truth[:, 0])) > 6
    y[20, 0], signs = 1e9, np.array([-1, -1, -1, -1, 1])
    turned = RADAR._replace(mean=signs * RADAR.mean).model(penalties.Huber())
    found = js.smooth(RADAR.model(penalties.Huber()), y.astype(np.float32)).states
    expected = js.smooth(turned, RADAR.wrapped(y + np.array([0, np.pi])).astype(np.float32)).states
    assert found.dtype == np.float32
    assert_allclose(found, signs * expected, atol=0.02)
    assert np.sqrt(np.mean((found - truth)[:, :2] ** 2)) < 0.5


@slow
def test_dynamics_without_noise_are_met_exactly():
    model, y = with_dynamics(PENDULUM.model(), noise_cov=0.0), PENDULUM.draw(0, 60)[1]

    @jax.jit
    def path(x):
        return jax.lax.scan(lambda x, _: (swing(x, 1.0), x), x, length=60)[1]

    def residuals(x):
        misses = (np.sin(path(x)[:, :1]) - y) / 0.05**0.5
        return np.append((x - PENDULUM.mean) / PENDULUM.spread, misses)

    best = optimize.least_squares(residuals, PENDULUM.mean, xtol=1e-12, ftol=1e-12)
    assert_allclose(js.smooth(model, y).states, path(best.x), atol=1e-5)


@slow
def test_a_bound_on_the_states_holds():
    truth, y = PENDULUM.draw(1, 30)
    bounded = js.StatePrior(penalties.Box(-2.5, 2.5), [[0.0, 1.0]])
    solution = js.smooth(dataclasses.replace(PENDULUM.model(), priors=[bounded]), y)
    limits = np.tile([np.inf, 2.5], 30)
    best = optimize.least_squares(
        lambda x: PENDULUM.residuals(x, y),
        np.clip(truth.ravel(), -limits, limits),
        lambda x: PENDULUM.jacobian(x, y).toarray(),
        (-limits, limits),
        ftol=1e-14,
        xtol=1e-14,
    )
    assert_allclose(np.abs(solution.states[:, 1]).max(), 2.5)
    assert_allclose(solution.states.ravel(), best.x, atol=1e-4)


def times(x, matrix):
    return matrix @ x


def twins(initial=None, priors=(), steps=12):
    """One model with matrices, and with functions that apply them; and data with gaps."""
    rng = np.random.default_rng(0)
    transition = js.PerStep(0.8 * np.eye(2) + 0.1 * rng.normal(size=(steps, 2, 2)))
    matrix, y = rng.normal(size=(3, 2)), rng.normal(size=(steps, 3))
    y[3] = y[5, 0] = np.nan
    return y, *(
        js.Model(
            js.Dynamics(wrap(transition), 0.1, [[0.5, 0.1], [0.1, 0.3]], initial=initial),
            likelihoods.Gaussian(0.4, matrix=wrap(matrix), offset=-0.2),
            priors,
        )
        for wrap in (lambda a: a, lambda a: js.Nonlinear(times, a))
    )


@long
def test_a_linear_function_gives_the_linear_models_results():
    y, *models = twins(js.StartFrom([1.0, -2.0]))

    def results(model):
        bands, ahead = js.uncertainty(model, y), js.forecast(model, y[:9], 3)
        found = (js.smooth(model, y).states, bands.cov, bands.lag_cov, bands.log_evidence)
        return *found, ahead.mean, ahead.cov, *js.simulate(model, 0, 12), js.held_out_loss(model, y)

    for expected, found in zip(*map(results, models), strict=True):
        assert_allclose(found, expected, atol=1e-9)


@slow
@pytest.mark.parametrize("initial", [None, js.Normal(0.3, 2.0)])
def test_it_does_so_under_a_sparse_prior_on_differences(initial):
    y, *models = twins(initial, [js.StatePrior(penalties.L1(2.0), differences=True)])
    assert_allclose(*(js.smooth(model, y).states for model in models), atol=1e-6)
    assert_allclose(*(js.uncertainty(model, y, draws=20).std for model in models), atol=1e-4)


@long
def test_trials_of_a_batch_equal_their_own_smooth():
    model, ys = PENDULUM.model(), [PENDULUM.draw(i)[1][:n] for i, n in enumerate((200, 150, 170))]
    for found, y in zip(js.smooth_batch(model, ys), ys, strict=True):
        assert_allclose(found.states, js.smooth(model, y).states, atol=1e-6)
