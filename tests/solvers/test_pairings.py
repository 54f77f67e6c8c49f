"""Likelihoods × penalties against Clarabel. Only part of a diagonal is not slow."""

import itertools

import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests.helpers import LIKELIHOODS, PENALTIES, assert_matches_clarabel, pairing, steps_in_noise

DIAGONAL = list(zip(itertools.cycle(LIKELIHOODS[1:] + LIKELIHOODS[:1]), PENALTIES))


def grid(quick, in_ci=()):
    def marks(pair):
        return () if pair in quick else pytest.mark.long if pair in in_ci else pytest.mark.slow

    return [pytest.param(*p, marks=marks(p)) for p in itertools.product(LIKELIHOODS, PENALTIES)]


@pytest.mark.parametrize(("likelihood", "penalty"), grid(DIAGONAL[:1], DIAGONAL[:9]))
def test_default_settings(likelihood, penalty):
    model, y = pairing(likelihood, penalty)
    solution = js.smooth(model, y)
    assert_matches_clarabel(model, y, solution, 1e-4 if solution.solver == "admm" else 1e-6)


@pytest.mark.parametrize(("likelihood", "penalty"), grid(DIAGONAL[1:9:3]))
@pytest.mark.long
def test_admm_at_its_default_and_at_a_tighter_tolerance(likelihood, penalty):
    model, y = pairing(likelihood, penalty)
    assert_matches_clarabel(model, y, js.smooth(model, y, js.ADMM(tol=1e-5)))
    assert_matches_clarabel(model, y, js.smooth(model, y, js.ADMM(tol=1e-8)), 1e-6, 1e-3)


@pytest.mark.parametrize(
    ("likelihood", "penalty"),
    grid([DIAGONAL[2], DIAGONAL[6], ("Poisson", "User"), ("Gaussian", "L1Ball")]),
)
@pytest.mark.long
def test_float32_on_the_parallel_scan(likelihood, penalty):
    model, y = pairing(likelihood, penalty)
    solution = js.smooth(model, jax.tree.map(np.float32, y), scan="parallel")
    assert solution.states.dtype == solution.objective.dtype == np.float32
    assert_matches_clarabel(model, y, solution, 1e-3, 3e-2)


@pytest.mark.parametrize(
    ("steps", "prior"),
    [
        (penalties.L1(1.0), penalties.L1(0.5)),
        (penalties.Quadratic(), penalties.GroupL2(3.0)),
        (penalties.GroupL2(6.0), None),
    ],
    ids=["sparse states and innovations", "lasso-Kalman", "spectrotemporal pursuit"],
)
@pytest.mark.long
def test_rows_of_schambergs_tables(steps, prior):
    """The tables' other rows are among the pairings above."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 2, 4))
    y = matrix @ [2.0, 0, 0, -1] + rng.normal(size=(12, 2))
    dynamics = js.Dynamics(penalty=steps, initial=js.StartFrom(0.0))
    likelihood = likelihoods.Gaussian(0.5, matrix=js.PerStep(matrix), offset=-0.1)
    model = js.Model(dynamics, likelihood, [js.StatePrior(prior)] if prior else [])
    assert_matches_clarabel(model, y, js.smooth(model, y))


@pytest.mark.long
def test_gaos_analysis_penalty_with_a_matrix_that_varies():
    rng = np.random.default_rng(0)
    prior = js.StatePrior(penalties.L1(0.8), js.PerStep(rng.normal(size=(12, 4, 3))))
    dynamics = js.Dynamics(0.9, noise_cov=0.5, initial=js.Normal())
    model = js.Model(dynamics, likelihoods.Gaussian(0.1, matrix=rng.normal(size=(2, 3))), [prior])
    y = 3 * rng.normal(size=(12, 2))
    assert_matches_clarabel(model, y, js.smooth(model, y))


@pytest.mark.long
@pytest.mark.parametrize("solver", [js.ADMM(), js.InteriorPoint()], ids=["admm", "interior_point"])
def test_a_list_of_penalties_gives_exact_zeros_within_bounds(solver):
    steps = [penalties.Box(lower=0.0), penalties.L1(1.0)]
    model = js.Model(js.Dynamics(penalty=steps), likelihoods.Gaussian())
    y = steps_in_noise(40) + np.arange(40) / 4
    solution = js.smooth(model, y, solver)
    expected = assert_matches_clarabel(model, y, solution)
    np.testing.assert_array_equal(solution.innovations == 0, np.abs(expected.innovations) < 1e-6)
    assert solution.innovations.min() == 0


@pytest.mark.long
def test_a_monotone_spline_within_bounds_that_vary():
    times = np.linspace(0, 3, 30)
    y = np.tanh(2 * times - 3) + np.random.default_rng(0).normal(0, 0.3, 30)
    dynamics = js.Dynamics(
        [[1, 0.1], [0, 1]], noise_cov=10 * np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    )
    ceiling = penalties.Box(upper=js.PerStep(np.where(times > 2, 0.8, np.inf)))
    priors = [js.StatePrior.monotone([[1, 0]]), js.StatePrior(ceiling, [[1, 0]])]
    model = js.Model(dynamics, likelihoods.Gaussian(0.09, matrix=[[1, 0]]), priors)
    solution = js.smooth(model, y)
    assert_matches_clarabel(model, y, solution, 1e-6)
    assert np.diff(solution.states[:, 0]).min() > -1e-9
    assert solution.states[:, 0].max() < 0.8 + 1e-9
