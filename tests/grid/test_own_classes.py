"""A likelihood and a penalty from outside the package do all that their built-in twins do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import jaxsmooth as js
from tests.grid.cases import Laplace


class Counts:
    def __init__(self, exposure):
        self.exposure = exposure

    def loss(self, eta, y):
        return self.inverse_link(eta) - y * (eta + jnp.log(self.exposure)) + gammaln(y + 1)

    def inverse_link(self, eta):
        return self.exposure * jnp.exp(eta)

    def sample(self, key, eta):
        return jax.random.poisson(key, self.inverse_link(eta))


def twins(beta=6.0, exposure=3.0):
    pairs = (Laplace, Counts), (js.penalties.L1, js.likelihoods.Poisson)
    start = js.Normal(0.0, 0.1)
    return [js.Model(js.Dynamics(penalty=p(beta), initial=start), f(exposure)) for p, f in pairs]


Y = np.random.default_rng(0).poisson(np.repeat([2.0, 9.0, 4.0], 20))


@pytest.mark.long
def test_smooth_batch_and_bands():
    own, built_in = twins()
    solution, expected = js.smooth(own, Y), js.smooth(built_in, Y)
    assert_allclose(solution.states, expected.states, atol=2e-3)
    assert_allclose(own.likelihood.mean(solution.states), 3 * np.exp(expected.states), rtol=3e-3)
    for found, y in zip(js.smooth_batch(own, [Y, Y[:41]]), [Y, Y[:41]], strict=True):
        assert_allclose(found.states, js.smooth(built_in, y).states, atol=2e-3)
    spread = [js.uncertainty(model, Y, draws=400, calibrate=False).std for model in (own, built_in)]
    assert_allclose(js.uncertainty(own, Y, draws=400).std, spread[0])
    assert_allclose(*spread, rtol=0.25)
    assert_allclose(*map(np.mean, spread), rtol=0.05)


@pytest.mark.long
def test_fit_learns_the_numbers_of_both():
    own, built_in = (js.fit(model, Y) for model in twins(js.Free(3.0), js.Free(2.0)))
    assert_allclose(own.log_evidence, built_in.log_evidence, atol=1e-2)
    for name in ("dynamics.penalty.beta", "likelihood.exposure"):
        assert_allclose(own.values[name], built_in.values[name], rtol=2e-2)


def test_simulate():
    model = js.Model(js.Dynamics(0.0, penalty=Laplace(4.0)), Counts(3.0))
    x, y = js.simulate(model, 0, 20_000)
    assert_allclose(np.mean(np.abs(x)), 1 / 4, rtol=0.03)
    rate = 3 * np.exp(np.ravel(x))
    assert_allclose([np.mean(y / rate), np.mean((y - rate) ** 2 / rate)], 1, rtol=0.03)
