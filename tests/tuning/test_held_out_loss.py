"""`held_out_loss` against dense solves, against `tune`, and in a user's own loop."""

import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsmooth as js
from benchmarks import study_tuning as study
from jaxsmooth import Free, held_out_loss
from tests.tuning.test_tune import MASKS, Y, held_out_error, level


def test_its_values_and_slopes_are_those_of_dense_solves():
    betas = np.array([0.3, 3.0, 30.0])
    expected = [held_out_error(beta) / 2 for beta in betas]
    slopes = [(held_out_error(b + 1e-5) - held_out_error(b - 1e-5)) / 4e-5 for b in betas]

    def loss(beta):
        return held_out_loss(level(beta), Y, folds=MASKS)

    np.testing.assert_allclose([loss(beta) for beta in betas], expected, rtol=1e-9)
    found = jax.jit(jax.vmap(jax.value_and_grad(loss)))(betas)
    np.testing.assert_allclose(found, [expected, slopes], rtol=1e-5)


def test_it_is_the_loss_of_tune_plainly_and_traced():
    y = np.where(np.arange(len(Y)) % 7 == 3, np.nan, Y)
    result = js.tune(level(Free()), y, block=2)
    traced = jax.jit(lambda model, y: held_out_loss(model, y, block=2))
    assert held_out_loss(result.model, y, block=2) == pytest.approx(result.loss)
    assert traced(result.model, y) == pytest.approx(result.loss)
    assert np.isnan(traced(result.model, np.where(np.arange(len(Y)) == 5, np.inf, y)))
    with pytest.raises(ValueError, match="y must be finite"):
        held_out_loss(result.model, np.r_[y[1:], np.inf], block=2)


def test_a_noise_level_that_is_free_pays_for_its_size():
    expected = (held_out_error(6.0) / 2 + np.log(2 * np.pi * 2)) / 2
    assert held_out_loss(level(3.0, Free(2.0)), Y, folds=MASKS) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="likelihood.cov is traced but holds no Free"):
        jax.eval_shape(lambda cov: held_out_loss(level(3.0, cov), Y), 2.0)


@pytest.mark.slow
def test_adam_through_unrolled_iterations_reaches_the_loss_of_tune():
    ys = np.stack([study.simulate("gaussian", seed, 200)[1] for seed in range(2)])
    adam = optax.adam(0.2)

    def loss(logs, y):
        solver = js.ADMM(jnp.exp(logs[1]), 40, gradient="unrolled", adaptive=False)
        return held_out_loss(study.total_variation(jnp.exp(logs[0])), y, solver)

    def learn(y):
        def step(carry, _):
            change, state = adam.update(jax.grad(loss)(carry[0], y), carry[1])
            return (carry[0] + change, state), None

        return jax.lax.scan(step, (jnp.zeros(2), adam.init(jnp.zeros(2))), length=60)[0][0]

    for y, logs in zip(ys, jax.jit(jax.vmap(learn))(ys), strict=True):
        best = js.tune(study.total_variation(Free()), y).loss
        assert held_out_loss(study.total_variation(np.exp(logs[0])), y) < 1.01 * best
        assert logs[1] != 0  # ρ has a gradient too


@pytest.mark.long
def test_the_readmes_loop_reaches_the_loss_of_tune():
    page, names = (pathlib.Path(__file__).parents[2] / "README.md").read_text(), {}
    blocks = re.findall(r"^```python[^\n]*\n(.*?)^```", page, re.S | re.M)
    with jax.enable_x64(False):
        exec(blocks[0] + next(block for block in blocks if "held_out_loss" in block), names)
        learned, free = (
            js.Model(js.Dynamics(penalty=js.penalties.L1(beta)), names["model"].likelihood)
            for beta in (float(np.exp(names["logs"][0])), Free())
        )
        assert held_out_loss(learned, names["y"]) < 1.01 * js.tune(free, names["y"]).loss
