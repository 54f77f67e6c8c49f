"""Implicit and unrolled derivatives against central differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests.helpers import LIKELIHOODS, PENALTIES, pairing, steps_in_noise, total_variation

PAIRS = list(zip(itertools.cycle(LIKELIHOODS), PENALTIES))
COUPLED = ("GroupTime", "GroupState", "Nuclear", "User")


def loss(model, y, solver):
    solution = js.smooth(model, y, solver)
    return (
        jnp.sum(jnp.sin(solution.states))
        + jnp.sum(jnp.cos(solution.innovations + 1))
        + solution.objective / 10
    )


def assert_matches_differences(*arguments, function=loss, step=1e-6, directions=2):
    """Along random directions that move every number at once, each in proportion to its size."""
    both = jax.jit(jax.value_and_grad(lambda arguments: function(*arguments)))
    rng, gradient = np.random.default_rng(0), both(arguments)[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    for _ in range(directions):
        direction = jax.tree.map(
            lambda a: np.nan_to_num(a) * rng.normal(size=np.shape(a)) * (np.asarray(a) != 1),
            arguments,
        )
        ends = [
            both(
                jax.tree.map(
                    lambda a, d, h=h: type(a)(a + h * d) if np.isscalar(a) else a + h * d,
                    arguments,
                    direction,
                )
            )[0]
            for h in (step, -step)
        ]
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
        np.testing.assert_allclose(slope, (ends[0] - ends[1]) / (2 * step), rtol=1e-4)


def cases(quick):
    return [
        pytest.param(*pair, marks=() if pair[1] in quick else pytest.mark.slow) for pair in PAIRS
    ]


@pytest.mark.long
@pytest.mark.parametrize(("likelihood", "penalty"), cases({"Quadratic", "L1", "Nuclear", "L2Ball"}))
def test_implicit(likelihood, penalty):
    solver = js.ADMM(tol=1e-12) if penalty in COUPLED else js.InteriorPoint(tol=1e-12)
    assert_matches_differences(
        *pairing(likelihood, penalty, 10), function=lambda m, y: loss(m, y, solver), step=1e-5
    )


@pytest.mark.parametrize(("likelihood", "penalty"), cases({"GroupTime"}))
@pytest.mark.long
def test_unrolled_including_rho_and_relaxation(likelihood, penalty):
    solver = js.ADMM(1.3, max_iters=15, gradient="unrolled", relaxation=1.4)
    assert_matches_differences(*pairing(likelihood, penalty, 10), solver)


@pytest.mark.long
def test_unrolled_through_the_default_rho_and_a_ragged_last_segment():
    solver = js.ADMM(max_iters=13, gradient="unrolled")
    assert_matches_differences(total_variation(), steps_in_noise(20), solver)


@pytest.mark.parametrize(
    "solver",
    [
        js.InteriorPoint(tol=1e-14),
        pytest.param(js.ADMM(max_iters=20, gradient="unrolled"), marks=pytest.mark.slow),
    ],
    ids=["implicit", "unrolled"],
)
@pytest.mark.long
def test_student_t(solver):
    model = js.Model(js.Dynamics(noise_cov=0.1), likelihoods.Robust(penalties.StudentT(3.0), 0.3))
    assert_matches_differences(
        model, steps_in_noise(20), function=lambda m, y: loss(m, y, solver), step=1e-4
    )


def exact_jacobian(solution):
    """Total variation averages the data over each segment."""
    segment = np.cumsum(solution.innovations[:, 0] != 0)
    same = segment[:, None] == segment
    return same / same.sum(1, keepdims=True)


@pytest.mark.parametrize(
    ("solver", "mode"), [(None, jax.jacrev), (js.ADMM(), jax.jacfwd)], ids=["default", "admm"]
)
def test_defaults_give_the_exact_jacobian_when_started_at_the_solution(solver, mode):
    model, y = total_variation(), steps_in_noise(50)
    solution = js.smooth(model, y, solver)
    jacobian = mode(lambda y: js.smooth(model, y, solver, init=solution).states[:, 0])(y)
    np.testing.assert_allclose(jacobian, exact_jacobian(solution), atol=1e-6)


@pytest.mark.long
def test_plain_grad_of_a_model_under_vmap_and_the_envelope_theorem():
    trials, model = np.stack([steps_in_noise(50, seed) for seed in range(3)]), total_variation(2)

    def objective(model, y):
        solution = js.smooth(model, y)
        return solution.objective, solution.states

    gradient, states = jax.vmap(jax.grad(objective, has_aux=True), (None, 0))(model, trials)
    variation = np.abs(np.diff(states[:, :, 0])).sum(1)
    np.testing.assert_allclose(gradient.dynamics.penalty.beta, variation, rtol=1e-5)


@pytest.mark.long
def test_second_derivatives():
    y = np.random.default_rng(0).poisson(3.0, 12)

    def slope(variance):
        model = js.Model(js.Dynamics(noise_cov=variance), likelihoods.Poisson())
        return loss(model, y, js.InteriorPoint(tol=1e-20))

    both = jax.jit(lambda v: jax.jvp(jax.grad(slope), (v,), (1.0,)))
    expected = (both(0.3 + 1e-5)[0] - both(0.3 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(0.3)[1], expected, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_a_group_penalty_on_data_that_are_all_zero(gradient):
    """Small data leave the estimate constant, at their mean."""
    model = js.Model(js.Dynamics(penalty=penalties.GroupL2(2.0)), likelihoods.Gaussian())
    solver = js.ADMM(max_iters=100, gradient=gradient)
    of_model, of_data = jax.grad(lambda m, y: js.smooth(m, y, solver).states[3, 0], (0, 1))(
        model, np.zeros((10, 2))
    )
    np.testing.assert_allclose(of_data, np.outer(np.full(10, 0.1), [1, 0]), atol=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(of_model))


@pytest.mark.long
def test_what_a_masked_entry_holds_changes_neither_result_nor_gradient():
    model = js.Model(js.Dynamics(penalty=penalties.L1(0.5)), likelihoods.Poisson())
    counts, observed = (
        np.random.default_rng(0).poisson(4.0, 12).astype(float),
        np.arange(12) % 4 != 1,
    )

    def total(model, y):
        return js.smooth(model, y, observed=observed).states[observed].sum()

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    results = [both(model, np.where(observed, counts, hidden)) for hidden in (0, np.nan, np.inf)]
    for leaves in zip(*map(jax.tree.leaves, results), strict=True):
        assert np.isfinite(leaves[0]).all()
        np.testing.assert_array_equal(leaves[1:], [leaves[0]] * 2)
