import numpy as np
import pytest
import scipy.optimize

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests.helpers import assert_matches_clarabel, steps_in_noise, total_variation


def equation_11(measurement_update, system_update, transition, shape, rho):
    """Schamberg et al.'s iteration with dense matrices. Yields the consensus variable z."""
    length, size = shape
    operator = np.eye(length * size) - np.kron(np.eye(length, k=-1), transition)
    z, lam, alpha = np.zeros((3, length * size))
    while True:
        x = measurement_update((z - lam / rho).reshape(shape)).ravel()
        w = system_update((operator @ z - alpha / rho).reshape(shape)).ravel()
        pull = x + lam / rho + operator.T @ (w + alpha / rho)
        z = np.linalg.solve(np.eye(len(z)) + operator.T @ operator, pull)
        lam, alpha = lam + rho * (x - z), alpha + rho * (w - operator @ z)
        yield z.reshape(shape)


def assert_same_iterates(model, y, rho, expected):
    """One iteration at a time by warm starts, which must also continue the sequence exactly."""
    solver, solution = js.ADMM(rho, max_iters=1, consensus=True), None
    for _ in range(12):
        with pytest.warns(js.ConvergenceWarning, match="MAX_ITERATIONS"):
            solution = js.smooth(model, y, solver, init=solution)
        np.testing.assert_allclose(solution.states, next(expected), atol=1e-9)


@pytest.mark.long
def test_consensus_is_equation_11_with_a_group_prior():
    rng, rho = np.random.default_rng(0), 2.5
    c, a, y = rng.normal(size=(2, 3)), 0.5 * rng.normal(size=(3, 3)), rng.normal(size=(9, 2))
    dynamics = js.Dynamics(a, penalty=penalties.GroupL2(1.2), initial=js.StartFrom(0.0))

    def measurement(v):
        return np.linalg.solve(c.T @ c + rho * np.eye(3), (y @ c + rho * v).T).T

    def system(v):
        return v * np.maximum(1 - 1.2 / rho / np.maximum(np.linalg.norm(v, axis=0), 1e-300), 0)

    expected = equation_11(measurement, system, a, (9, 3), rho)
    assert_same_iterates(js.Model(dynamics, likelihoods.Gaussian(matrix=c)), y, rho, expected)


@pytest.mark.long
def test_consensus_is_equation_11_for_the_learning_model():
    rng, rho = np.random.default_rng(0), 30.0
    y = {"correct": rng.random(10) < 0.7, "time": rng.normal(size=10)}
    each = {
        "correct": likelihoods.Bernoulli(matrix=1.7),
        "time": likelihoods.Gaussian(0.5, matrix=-0.4),
    }
    model = js.Model(
        js.Dynamics(0.9, penalty=penalties.Quadratic(20.0), initial=js.StartFrom(0.0)), each
    )

    def slope(x, v, b, r):
        return 1.7 * (1 / (1 + np.exp(-1.7 * x)) - b) + 0.8 * (r + 0.4 * x) + rho * (x - v)

    def measurement(v):
        steps = zip(v[:, 0], y["correct"], y["time"], strict=True)
        return np.array([scipy.optimize.brentq(slope, -9, 9, step, xtol=1e-14) for step in steps])

    expected = equation_11(measurement, lambda v: rho * v / (rho + 20), [[0.9]], (10, 1), rho)
    iterates = [next(expected) for _ in range(13)]
    with pytest.warns(js.ConvergenceWarning):
        solution = js.smooth(model, y, js.ADMM(rho, max_iters=13, consensus=True))
    np.testing.assert_allclose(solution.states, iterates[-1], atol=1e-9)


@pytest.mark.long
def test_a_fixed_rho_is_kept_and_an_absurd_one_never_passes_for_converged():
    model, y = total_variation(), steps_in_noise(50)
    solution = js.smooth(model, y, js.ADMM({"dynamics": 3.0}, adaptive=False))
    assert solution.rho["dynamics"] == 3.0
    assert_matches_clarabel(model, y, solution)
    for rho in (1e-12, 1e7, 1e25):
        with pytest.warns(js.ConvergenceWarning, match="Raise max_iters"):
            assert not js.smooth(model, y, js.ADMM({"dynamics": rho}, adaptive=False)).converged
    with pytest.raises(ValueError, match=r"key 'prior'.*\['dynamics'\]"):
        js.smooth(model, y, js.ADMM({"prior": 1.0}))


def test_adaptation_recovers_from_a_poor_rho():
    model, y = total_variation(), steps_in_noise(50)
    for rho in (1e-5, 1e6):
        solution = js.smooth(model, y, js.ADMM(rho))
        assert_matches_clarabel(model, y, solution)
        assert solution.iterations < 300


@pytest.mark.parametrize("solver", [js.ADMM, js.InteriorPoint])
@pytest.mark.long
def test_history_records_each_iteration_and_changes_nothing(solver):
    model, y = total_variation(), steps_in_noise(50)
    plain, solution = js.smooth(model, y, solver()), js.smooth(model, y, solver(history=True))
    count, history = int(solution.iterations), solution.history
    assert plain.history is None
    assert count == plain.iterations
    np.testing.assert_array_equal(np.isfinite(history.gap), np.arange(solver().max_iters) < count)
    assert history.gap[count - 1] == pytest.approx(float(solution.gap), rel=1e-3, abs=1e-12)
    assert history.objective[count - 1] == pytest.approx(float(solution.objective))
    assert history.gap[0] > 100 * solution.gap


def test_a_gaussian_model_takes_one_pass_whatever_the_solver():
    solution = js.smooth(js.Model(js.Dynamics(), likelihoods.Gaussian()), [1.0, 4.0], js.ADMM())
    assert (solution.solver, solution.iterations) == ("kalman", 1)
    np.testing.assert_allclose(solution.states[:, 0], [2, 3])
