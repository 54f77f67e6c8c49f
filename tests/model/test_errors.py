import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties
from tests.helpers import NonnegativeL1, steps_in_noise

Y = np.zeros((10, 2))


def model(likelihood=None, priors=(), **dynamics):
    return js.Model(js.Dynamics(**dynamics), likelihood or likelihoods.Gaussian(), priors)


CALLS = {
    r"likelihood.matrix has shape \(2, 3\), but the state has 4 .*from dynamics.transition": lambda: (
        js.smooth(model(likelihoods.Gaussian(matrix=np.ones((2, 3))), transition=np.eye(4)), Y)
    ),
    "transpose the data": lambda: js.smooth(model(transition=np.eye(2)), Y.T),
    "write a single row": lambda: js.smooth(model(likelihoods.Gaussian(matrix=[1, 0])), Y[:, 0]),
    "y is empty": lambda: js.smooth(model(), Y[:0]),
    "smooth_batch or jax.vmap": lambda: js.smooth(model(), Y[None]),
    "leading axis must have length 10": lambda: js.smooth(
        model(noise_cov=js.PerStep(np.ones(9))), Y
    ),
    "wrap it in PerStep": lambda: js.smooth(model(transition=np.ones((10, 2, 2))), Y),
    r"dynamics.penalty.beta has shape \(3,\)": lambda: js.smooth(
        model(penalty=penalties.L1([1, 2, 3])), Y
    ),
    "ties all steps together": lambda: js.smooth(
        model(penalty=penalties.Nuclear(js.PerStep(np.ones(10)))), Y
    ),
    "y must be finite, or NaN where missing, but found inf at index 0, 0": lambda: js.smooth(
        model(), Y + np.inf
    ),
    "dynamics.penalty.beta must be finite and at least 0, but found -1": lambda: js.smooth(
        model(penalty=penalties.Quadratic(-1)), Y
    ),
    "dynamics.transition must be finite": lambda: js.smooth(model(transition=np.nan), Y),
    "likelihood.cov must be finite and at least 0": lambda: js.smooth(
        model(likelihoods.Gaussian(-1)), Y
    ),
    "solver.relaxation must be strictly between 0 and 2": lambda: js.smooth(
        model(), Y, js.ADMM(relaxation=2)
    ),
    r"y has keys \['b'\], but the likelihoods have \['a'\]": lambda: js.smooth(
        model({"a": likelihoods.Poisson()}), {"b": Y}
    ),
    "same number of steps": lambda: js.smooth(
        model(dict.fromkeys("ab", likelihoods.Poisson())), {"a": Y, "b": Y[1:]}
    ),
    r"model.dynamics.noise_cov is Free\(\) with no value": lambda: js.smooth(
        model(noise_cov=js.Free()), Y
    ),
    "noise_cov has shape .* 1 innovations": lambda: js.smooth(
        js.Model(js.Dynamics(noise_cov=[1, 1], noise_gain=[[1], [1]]), likelihoods.Gaussian()),
        np.ones((3, 2)),
    ),
    'scan must be "auto", "sequential" or "parallel"': lambda: js.smooth(model(), Y, scan="fast"),
    "observed must be booleans": lambda: js.smooth(model(), Y, observed=np.ones(10)),
    "GroupL2.over": lambda: penalties.GroupL2(over="rows"),
    "max_iters must be at least 1": lambda: js.ADMM(max_iters=0),
    "needs Gaussian process noise": lambda: js.smooth(
        model(likelihoods.Gaussian(cross_cov=0.1), penalty=penalties.L1()), Y
    ),
}
WRONG_TYPES = {
    "y has dtype complex128": lambda: js.smooth(model(), Y + 1j),
    "y has dtype <U": lambda: js.smooth(model(), ["a", "b"]),
    "rectangular": lambda: js.smooth(model(), [[1, 2], [3]]),
    "Model, not ndarray. The model comes before the data": lambda: js.smooth(Y, model()),
    "Pass its .model": lambda: js.smooth(types.SimpleNamespace(model=model()), Y),
    "solver must be None": lambda: js.smooth(model(), Y, "admm"),
    "init must be a Solution": lambda: js.smooth(model(), Y, init=Y),
    "is the class L1; call it": lambda: js.Dynamics(penalty=penalties.L1),
    "A penalty goes inside Robust": lambda: model(penalties.Huber()),
    "Wrap a penalty as StatePrior": lambda: model(priors=[penalties.Box(0)]),
    "L1.beta must hold real numbers": lambda: penalties.L1("5"),
    "Dynamics.initial must be None": lambda: js.Dynamics(initial=0.0),
}


@pytest.mark.parametrize("message", [*CALLS, *WRONG_TYPES])
def test_bad_input_is_named(message):
    with pytest.raises(ValueError if message in CALLS else TypeError, match=message):
        (CALLS | WRONG_TYPES)[message]()


def test_a_users_penalty_has_its_numbers_as_leaves():
    penalty, y = NonnegativeL1(0.5), steps_in_noise(20) + np.arange(20)
    weak = js.smooth(model(penalty=penalty), y)
    penalty.beta = 500.0
    np.testing.assert_allclose(js.smooth(model(penalty=penalty), y).states, y.mean(), atol=1e-3)
    assert np.ptp(weak.states) > 10
    assert model(penalty=penalty).dynamics.penalty.beta == 500.0


def test_a_users_penalty_never_sees_the_step_that_does_not_exist():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Centred:
        target: float

        def value(self, r):
            return jnp.sum((r - self.target) ** 2) / 2

        def prox(self, r, step):
            return (r + step * self.target) / (1 + step)

    solution = js.smooth(model(penalty=Centred(2.0)), [0.0, 2.0, 4.0])
    np.testing.assert_allclose(solution.innovations[:, 0], [0, 2, 2], atol=1e-6)
    assert solution.objective < 1e-10


def test_models_and_solutions_print_briefly():
    small = model(likelihoods.Robust(cov=np.eye(3)), penalty=penalties.L1(js.Free(5)))
    assert repr(small) == (
        "Model(\n  dynamics=Dynamics(penalty=L1(beta=Free(5))),\n"
        "  likelihood=Robust(penalty=Huber(), cov=<array (3, 3)>),\n)"
    )
    assert repr(js.smooth(model(), Y)) == (
        "Solution(states=<array (10, 2)>, solver='kalman', status=CONVERGED, iterations=1, objective=0)"
    )


def test_time_running_across_a_model_of_scalars_is_noticed():
    wide = np.zeros((2, 60))
    with pytest.warns(RuntimeWarning, match="2 step.s. of 60 states.*transpose") as caught:
        js.smooth(model(), wide)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="2 step") as caught:
        js.forecast(model(), wide, 1)
    assert len(caught) == 1
    assert js.smooth(model(transition=np.ones(60)), wide).states.shape == wide.shape


def test_a_name_from_a_submodule_is_pointed_to():
    with pytest.raises(AttributeError, match=r"use jaxsmooth\.penalties\.L1"):
        _ = js.L1
    assert not hasattr(js, "anything_else")
