"""What lowering for CUDA can show without a GPU."""

import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests.helpers import assert_ready_for_gpu, pairing

LENGTH = 19


@pytest.mark.long
@pytest.mark.parametrize(
    ("likelihood", "penalty", "solver"),
    [
        ("Several", "Nuclear", None),
        ("Poisson", "L2Ball", None),
        ("Robust", "GroupTime", js.ADMM(max_iters=10, gradient="unrolled")),
    ],
    ids=["admm", "interior_point", "unrolled"],
)
def test_solves_and_their_gradients(likelihood, penalty, solver):
    def loss(model, y):
        return js.smooth(model, y, solver).states.sum()

    model, y = pairing(likelihood, penalty, LENGTH)
    assert_ready_for_gpu(
        jax.value_and_grad(loss), model, jax.tree.map(np.float32, y), length=LENGTH
    )


@pytest.mark.long
def test_a_batch_with_matrices_large_enough_for_library_products():
    model = js.Model(
        js.Dynamics(0.5 * np.eye(12)), likelihoods.Gaussian(np.eye(10), matrix=np.ones((10, 12)))
    )
    batch = jax.vmap(js.smooth, (None, 0))
    text = assert_ready_for_gpu(
        lambda *a: batch(*a).states, model, np.ones((2, LENGTH, 10), np.float32), length=LENGTH
    )
    assert "dot_general" in text


def test_the_check_does_catch_a_loop_over_time():
    model = js.Model(js.Dynamics(penalty=penalties.Quadratic()), likelihoods.Gaussian())
    with pytest.raises(AssertionError):
        assert_ready_for_gpu(
            lambda y: js.smooth(model, y, scan="sequential").states, np.ones(LENGTH), length=LENGTH
        )


@pytest.mark.slow
def test_the_models_of_the_recipes_and_resampled_bands():
    y = np.random.default_rng(0).normal(size=LENGTH).astype(np.float32)
    assert_ready_for_gpu(lambda y: js.trend_filter(y, 1.0).trend, y, length=LENGTH)
    for result in (js.track(np.arange(LENGTH), y), js.learning_curve(y > 0, learning="sudden")):
        assert_ready_for_gpu(
            lambda model, y: js.uncertainty(model, y, draws=4).std,
            result.model,
            result.y,
            length=LENGTH,
        )
