"""Models and simulated data that several benchmarks use."""

import numpy as np

import jaxsmooth as js
from jaxsmooth import likelihoods, penalties

DT = 0.04


def jumps(length, seed=0):
    """Unit noise on a level that jumps, by three standard deviations or so, on 1% of the steps."""
    rng = np.random.default_rng(seed)
    return np.cumsum(3 * rng.normal(size=length) * (rng.random(length) < 0.01)) + rng.normal(
        size=length
    )


def total_variation(beta=5.0):
    return js.Model(js.Dynamics(penalty=penalties.L1(beta)), likelihoods.Gaussian())


def exp_sine(length, seed=0):
    """Aravkin et al., section 5.3: exp(sin 4t) and its measurements, a tenth of them wild."""
    rng, truth = np.random.default_rng(seed), np.exp(np.sin(4 * DT * np.arange(1, length + 1)))
    return truth, truth + np.where(rng.random(length) < 0.1, 10, 0.05) * rng.normal(size=length)


def spline_dynamics(dt, penalty):
    """Integrated Brownian motion; the state is (slope, value)."""
    return js.Dynamics(
        [[1, 0], [dt, 1]], noise_cov=[[dt, dt**2 / 2], [dt**2 / 2, dt**3 / 3]], penalty=penalty
    )


def spline_model(*, huber, bounded):
    """The four smoothers of section 5.3."""
    penalty = penalties.Huber(1.0) if huber else penalties.Quadratic()
    bounds = js.StatePrior(penalties.Box(np.exp(-1), np.exp(1)), [[0, 1]])
    likelihood = likelihoods.Robust(penalty, 0.05**2, matrix=[[0, 1]])
    return js.Model(spline_dynamics(DT, penalty), likelihood, [bounds] if bounded else [])


def moving_point(length, seed=0):
    """A point in the plane with nearly constant velocity, every matrix dense, and its fixes."""
    rng = np.random.default_rng(seed)
    transition = np.kron([[1, 0.1], [0, 0.99]], np.eye(2))
    noise = np.kron([[1e-3 / 3, 5e-3], [5e-3, 0.1]], np.eye(2))
    dynamics = js.Dynamics(transition, noise_cov=noise, initial=js.Normal(np.zeros(4), np.eye(4)))
    likelihood = likelihoods.Gaussian(np.array([[1.0, 0.3], [0.3, 1.0]]), matrix=np.eye(2, 4))
    y = np.cumsum(0.2 * rng.normal(size=(length, 2)), axis=0) + rng.normal(size=(length, 2))
    return js.Model(dynamics, likelihood), y
