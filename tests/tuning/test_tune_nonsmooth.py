"""`tune` on sparse and robust models, mostly in float32, as users run it."""

import jax
import numpy as np
import pytest

import jaxsmooth as js
from benchmarks import study_tuning as study
from jaxsmooth import Free, likelihoods, penalties, tune


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["gaussian", *(pytest.param(k, marks=pytest.mark.slow) for k in ("poisson", "outliers"))],
)
def test_a_beta_100_times_off_ends_within_five_percent_of_the_best(kind):
    for seed in range(2):
        assert max(study.from_far_starts(kind, seed)) < 1.05


@pytest.mark.long
def test_the_search_crosses_a_plateau_that_rounding_makes_rough():
    """Under a tiny β, a held-out run may lie anywhere between its neighbours."""
    for seed in range(4):
        _, y = study.simulate("gaussian", seed, 100)
        near, *far = (tune(study.total_variation(Free(b)), y, block=5) for b in (1.0, 1e-4, 1e-6))
        assert max(result.loss for result in far) < 1.02 * near.loss


@pytest.mark.slow
def test_sixteen_betas_beat_the_best_single_one_on_new_data():
    sixteen, single = study.per_component(0)
    assert sixteen < single


@pytest.mark.slow
def test_tuned_rho_leaves_a_fifth_of_the_error_on_new_trials():
    errors = study.after_thirty_iterations(*study.SOLVER_MODELS["total variation"], 200, 3)
    assert errors["tuned"] < errors["fixed"] / 5


@pytest.mark.long
def test_the_size_of_outliers_moves_neither_the_scale_nor_the_weight():
    _, clean = study.simulate("gaussian", 0, 300)
    spikes = (np.arange(300) % 11 == 5) * (-1) ** np.arange(300)
    robust = likelihoods.Robust(penalties.Huber(1.345), cov=Free())
    model = js.Model(js.Dynamics(penalty=penalties.L1(Free())), robust)
    mild, wild = (tune(model, clean + size * spikes).values for size in (30, 3000))
    assert 1 < wild["likelihood.cov"] < 3
    assert wild["likelihood.cov"] == pytest.approx(mild["likelihood.cov"], rel=0.1)
    assert wild["dynamics.penalty.beta"] == pytest.approx(mild["dynamics.penalty.beta"], rel=0.5)


@pytest.mark.slow
def test_a_model_and_its_solver_are_tuned_in_turn():
    _, y = study.simulate("outliers", 0, 300)
    result = tune(study.total_variation(Free(), "outliers"), y, js.ADMM(Free(1.0)))
    assert set(result.solver.rho) == {"dynamics", "likelihood"}
    assert result.solver_history.loss.min() < result.solver_history.loss[0] - 1
    tuned, fixed = (
        js.smooth(result.model, y, solver).iterations
        for solver in (result.solver, js.ADMM(1.0, adaptive=False))
    )
    assert tuned < fixed / 2


@pytest.mark.slow
def test_a_beta_is_tuned_for_the_unrolled_iterations_that_are_given():
    x, y = study.simulate("gaussian", 0, 300)
    solver = js.ADMM(2.0, 5, gradient="unrolled", adaptive=False)
    result = tune(study.total_variation(Free()), y, solver, states=x)

    @jax.jit
    def error(beta):
        return ((js.smooth(study.total_variation(beta), y, solver).states[:, 0] - x) ** 2).mean()

    best = float(min(map(error, np.geomspace(0.1, 100, 100))))
    assert result.loss == pytest.approx(best, rel=2e-3)


@pytest.mark.long
def test_the_gradient_is_right_where_a_missing_sample_may_lie_anywhere_in_a_jump():
    y = np.array([0.0, 0.2, np.nan, 3.0, 3.1, 2.9, 3.0])
    gradient = jax.jit(
        jax.grad(lambda beta: js.smooth(study.total_variation(beta), y).states[2, 0])
    )
    # The two levels move by β/2 and −β/4, and the sample stays halfway.
    assert gradient(0.5) == pytest.approx((1 / 2 - 1 / 4) / 2, rel=1e-2)
