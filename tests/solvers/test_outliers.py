"""Under a robust loss, how far an outlier lies changes nothing."""

import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests import reference
from tests.helpers import SOLVERS, assert_matches_clarabel, steps_in_noise

WILD = [3, 20, 21, 22, 41]


def robust(loss, noise=0.1):
    return js.Model(js.Dynamics(noise_cov=noise), likelihoods.Robust(loss))


def with_outliers(size):
    y = steps_in_noise(60)
    y[WILD] = size * np.array([-1, 1, 1, 1, 1])
    return y


@pytest.mark.parametrize(
    ("loss", "solver", "dtype"),
    [
        (penalties.Huber(), "interior_point", np.float32),
        (penalties.L1(), "admm", np.float64),
        pytest.param(penalties.Quantile(0.3), "admm", np.float32, marks=pytest.mark.long),
        pytest.param(penalties.Vapnik(0.2), "interior_point", np.float64, marks=pytest.mark.long),
    ],
)
def test_wild_data_give_the_fit_of_moderate_outliers(loss, solver, dtype):
    model = robust(loss)
    expected = reference.solve(model, with_outliers(50)).states
    for size in (1e4, 1e9, 1e36):
        solution = js.smooth(model, with_outliers(size).astype(dtype), SOLVERS[solver])
        assert solution.converged
        np.testing.assert_allclose(solution.states, expected, atol=0.02)
        assert solution.objective > size


@pytest.mark.long
@jax.enable_x64(True)
def test_a_huge_event_that_the_model_follows_is_not_cut_off():
    y = steps_in_noise(60)
    y[40:50] += 1e4
    model = js.Model(js.Dynamics(penalty=penalties.L1(2.0)), likelihoods.Robust(penalties.Huber()))
    solution = js.smooth(model, y)
    assert_matches_clarabel(model, y, solution, 1e-7, None)
    np.testing.assert_allclose(solution.states[:, 0], y, atol=10)


@pytest.mark.long
def test_gradients_with_wild_data_are_those_of_moderate_outliers():
    def size(noise, y):
        return (js.smooth(robust(penalties.Huber(), noise), y).states ** 2).sum()

    def exact(noise):
        return (
            reference.solve(robust(penalties.Huber(), noise), with_outliers(50)).states ** 2
        ).sum()

    by_noise, by_data = jax.grad(size, (0, 1))(np.float32(0.1), np.float32(with_outliers(1e9)))
    assert by_noise == pytest.approx((exact(0.1001) - exact(0.0999)) / 2e-4, rel=1e-2)
    np.testing.assert_array_equal(by_data[np.array(WILD)], 0)


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
def test_student_t_treats_wild_data_as_missing(solver):
    model = robust(penalties.StudentT())
    expected = js.smooth(model, with_outliers(np.nan), SOLVERS[solver]).states
    solution = js.smooth(model, with_outliers(1e15), SOLVERS[solver])
    np.testing.assert_allclose(solution.states, expected, atol=0.02)


@pytest.mark.long
def test_a_loss_with_no_fence_says_when_wild_data_defeat_it():
    model = robust(penalties.GroupL2(over="state"))
    with pytest.warns(js.ConvergenceWarning):
        js.smooth(model, np.float32(with_outliers(1e15)))


@pytest.mark.long
def test_unrolled_iterations_are_fenced_too():
    def size(noise, y):
        solver = js.ADMM(max_iters=300, gradient="unrolled")
        states = js.smooth(robust(penalties.Huber(), noise), y, solver).states
        return (states**2).sum(), states

    def exact(noise):
        return reference.solve(robust(penalties.Huber(), noise), with_outliers(50)).states

    slope, states = jax.grad(size, has_aux=True)(np.float32(0.1), np.float32(with_outliers(1e9)))
    np.testing.assert_allclose(states, exact(0.1), atol=0.02)
    assert slope == pytest.approx((exact(0.1001) ** 2 - exact(0.0999) ** 2).sum() / 2e-4, rel=2e-2)
