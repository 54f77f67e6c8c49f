"""Gradients through a nonlinear optimum, and the learning that rests on them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from benchmarks.nonlinear_cases import PENDULUM
from jaxsmooth import penalties
from jaxsmooth.model.data import cast

long, slow = pytest.mark.long, pytest.mark.slow
Y = PENDULUM.draw(0, 40, outliers=0.05)[1]


def pendulum(on_steps=None, on_data=None):
    model = PENDULUM.model(on_data)
    dynamics = dataclasses.replace(model.dynamics, penalty=on_steps or model.dynamics.penalty)
    return cast(dataclasses.replace(model, dynamics=dynamics), np.float64)


def along_a_line(outcome, model):
    """`outcome(model, y)` as every number of both moves."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda a: a * rng.random(), (model, Y))
    return lambda t: outcome(*jax.tree.map(lambda a, d: a + t * d, (model, Y), direction))


def assert_derivative(function, rtol=1e-4):
    both = jax.jit(jax.value_and_grad(function))
    assert_allclose(both(0.0)[1], (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, rtol=rtol)


def summary(model, y, scan="auto"):
    solution = js.smooth(model, y, js.InteriorPoint(tol=1e-12), scan=scan)
    weights = np.random.default_rng(1).normal(size=(len(Y), 4))
    both = jnp.concatenate([solution.states, solution.innovations], axis=1)
    return jnp.sum(weights * both) + solution.objective / 100


@pytest.mark.parametrize(
    ("on_steps", "on_data", "scan"),
    [
        pytest.param(penalties.L1(0.5), penalties.Huber(), "auto", marks=long),
        pytest.param(None, None, "auto", marks=slow),
        pytest.param(None, None, "parallel", marks=slow),
        pytest.param(penalties.Huber(0.1), penalties.L1(), "auto", marks=slow),
        pytest.param(None, penalties.StudentT(), "auto", marks=slow),
    ],
    ids=repr,
)
def test_gradients_equal_finite_differences(on_steps, on_data, scan):
    assert_derivative(along_a_line(lambda m, y: summary(m, y, scan), pendulum(on_steps, on_data)))


@slow
def test_so_do_second_derivatives():
    assert_derivative(jax.grad(along_a_line(summary, pendulum())), 1e-3)


@slow
def test_so_do_those_of_the_evidence_even_from_a_given_solution():
    def evidence(model, y):
        return js.uncertainty(model, y, jax.lax.stop_gradient(js.smooth(model, y))).log_evidence

    assert_derivative(along_a_line(evidence, pendulum()))


@long
def test_fit_recovers_the_length_of_a_pendulum():
    fitted = js.fit(PENDULUM.model(params=js.Free(1.3)), PENDULUM.draw(0)[1])
    error = fitted.standard_errors[name := "dynamics.transition.params"]
    assert abs(fitted.values[name] - 1) < 2 * error < 0.1


@slow
def test_tune_does_so_too():
    tuned = js.tune(PENDULUM.model(params=js.Free(1.3)), PENDULUM.draw(0)[1], folds=4)
    assert_allclose(tuned.values["dynamics.transition.params"], 1, atol=0.1)
