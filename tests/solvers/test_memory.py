"""The size estimate against XLA's own plan, and the refusal."""

import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from jaxsmooth.model.data import cast, split_missing
from jaxsmooth.model.lowering import lower
from jaxsmooth.smoothing import solve_data
from jaxsmooth.solvers import memory


def problem_of(model, steps, channels=1):
    series = {"likelihood": jax.ShapeDtypeStruct((steps, channels), np.float64)}
    return jax.eval_shape(
        lambda m, s: lower(m, split_missing(s)), cast(model, np.float64), series
    ), series


def dense(states, penalty):
    return js.Model(
        js.Dynamics(np.eye(states), penalty=penalty),
        likelihoods.Gaussian(matrix=np.ones((1, states))),
    )


SPARSE = js.Model(js.Dynamics(penalty=penalties.L1()), likelihoods.Bernoulli())


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (dense(12, penalties.Quadratic()), js.ADMM()),
        (SPARSE, js.InteriorPoint()),
        pytest.param(SPARSE, js.ADMM(), marks=pytest.mark.slow),
        pytest.param(dense(4, penalties.L1()), js.ADMM(), marks=pytest.mark.slow),
        pytest.param(dense(12, penalties.L1()), js.InteriorPoint(), marks=pytest.mark.slow),
        pytest.param(
            js.Model(js.Dynamics(), likelihoods.Gaussian()), js.ADMM(), marks=pytest.mark.slow
        ),
    ],
)
def test_the_estimate_is_within_a_factor_of_two_of_the_compiled_plan(model, solver):
    problem, series = problem_of(model, 10_000)
    solve = jax.jit(lambda m, s: solve_data(m, split_missing(s), solver, None, "sequential"))
    plan = solve.lower(cast(model, np.float64), series).compile().memory_analysis()
    planned = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    assert 0.5 < memory.footprint(problem, solver).total / planned < 2


def test_a_problem_that_cannot_fit_is_refused_with_its_size_and_the_remedy():
    model, y = dense(1000, penalties.Quadratic()), np.zeros(10**7)
    with pytest.raises(
        MemoryError, match=r"10,000,000 steps of 1,000 .* \d+ TB.*diagonals.* pieces"
    ):
        js.smooth(model, y)


def test_the_same_size_with_diagonal_matrices_is_far_smaller():
    diagonal = js.Model(js.Dynamics(np.ones(1000)), likelihoods.Gaussian())
    problem, _ = problem_of(diagonal, 1000, 1000)
    memory.refuse_if_too_large(problem, js.ADMM())
    assert memory.footprint(problem, js.ADMM()).total < 2e8
