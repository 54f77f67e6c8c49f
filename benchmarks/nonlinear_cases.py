"""Three classic nonlinear systems, and their objective written out for SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, sparse

import jaxsmooth as js

STATIONS = np.array([[-20.0, 10.0], [25.0, -15.0]])


def swing(x, length):
    """A twentieth of a second of a pendulum's angle and speed."""
    speed = x[1] - 0.05 * 9.81 / length * jnp.sin(x[0])
    return jnp.array([x[0] + 0.05 * speed, speed])


def sideways(x, _):
    return jnp.sin(x[:1])


def turn(x, dt):
    """Position, velocity and rate of turn, after `dt` on a circle."""
    half = x[4] * dt / 2
    rotation = jnp.array([[jnp.cos(half), -jnp.sin(half)], [jnp.sin(half), jnp.cos(half)]])
    midway = rotation @ x[2:4]
    position = x[:2] + dt * jnp.sinc(half / jnp.pi) * midway
    return jnp.concatenate([position, rotation @ midway, x[4:]])


def bearings(x, _):
    return jnp.arctan2(x[1] - STATIONS[:, 1], x[0] - STATIONS[:, 0])


def radar(x, _):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def convect(x, dt):
    """A Runge–Kutta step of Lorenz's equations of 1963."""

    def rate(x):
        return jnp.array(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )

    a = rate(x)
    b = rate(x + dt / 2 * a)
    c = rate(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c))


def first(x, _):
    return x[:1]


class System(NamedTuple):
    """Gaussian noise throughout. The measurements marked in `angles` wrap."""

    step: Callable
    params: float
    noise: np.ndarray
    sense: Callable
    variances: np.ndarray
    angles: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    steps: int

    def model(self, penalty=None, params=None):
        """With a `penalty` on the residuals, or other `params`."""
        transition = js.Nonlinear(self.step, self.params if params is None else params)
        start = js.Normal(self.mean, self.spread**2)
        sensor = {"cov": self.variances, "matrix": js.Nonlinear(self.sense)}
        return js.Model(
            js.Dynamics(transition, noise_cov=self.noise, initial=start),
            js.likelihoods.Robust(penalty, **sensor)
            if penalty
            else js.likelihoods.Gaussian(**sensor),
        )

    def draw(self, seed, steps=None, outliers=0.0):
        """States and data. A share of the steps have 30 times the noise."""
        truth = np.asarray(js.simulate(self.model(), seed, steps or self.steps)[0])
        rng, exact = np.random.default_rng(seed), np.asarray(_along(self.sense, truth, None)[0])
        scale = np.where(rng.random((len(truth), 1)) < outliers, 30, 1) * self.variances**0.5
        return truth, self.wrapped(exact + scale * rng.normal(size=exact.shape))

    def wrapped(self, a):
        return np.where(self.angles, (a + np.pi) % (2 * np.pi) - np.pi, a)

    def residuals(self, flat, y):
        """Half their sum of squares is the objective."""
        x = flat.reshape(len(y), -1)
        moves = x[1:] - np.asarray(_along(self.step, x[:-1], self.params)[0])
        misses = self.wrapped(np.asarray(_along(self.sense, x, None)[0]) - y) / self.variances**0.5
        whitened = moves @ self._whitener().T
        return np.concatenate([(x[0] - self.mean) / self.spread, whitened.ravel(), misses.ravel()])

    def objective(self, states, y):
        return np.sum(self.residuals(states.ravel(), y) ** 2) / 2

    def jacobian(self, flat, y):
        x, whitener = flat.reshape(len(y), -1), self._whitener()
        steps, size = x.shape
        moves = -whitener @ np.asarray(_along(self.step, x[:-1], self.params)[1])
        misses = np.asarray(_along(self.sense, x, None)[1]) / self.variances[:, None] ** 0.5

        def blocks(a, shift=0):
            places = (a, np.arange(len(a)) + shift, np.arange(len(a) + 1))
            return sparse.bsr_array(places, shape=(len(a) * a.shape[1], flat.size)).tocsr()

        later = blocks(np.tile(whitener, (steps - 1, 1, 1)), 1)
        parts = [blocks(np.eye(size)[None] / self.spread), blocks(moves) + later, blocks(misses)]
        return sparse.vstack(parts, format="csr")

    def optimum(self, start, y):
        """The states and objective that SciPy's trust-region method reaches from `start`."""

        def objective(flat):
            residuals = self.residuals(flat, y)
            return residuals @ residuals / 2, self.jacobian(flat, y).T @ residuals

        def curvature(flat):
            return ((jacobian := self.jacobian(flat, y)).T @ jacobian).toarray()

        found = optimize.minimize(
            objective, start.ravel(), jac=True, hess=curvature, method="trust-exact", tol=1e-4
        )
        return found.x.reshape(start.shape), found.fun

    def _whitener(self):
        return linalg.inv(np.linalg.cholesky(self.noise))


@jax.jit(static_argnums=0)
def _along(function, states, params):
    """The values and Jacobians."""
    return [jax.vmap(f, (0, None))(states, params) for f in (function, jax.jacfwd(function))]


def _integrated(dt):
    """The covariance that white noise in a speed gives to a position and that speed."""
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


PENDULUM = System(
    *(swing, 1.0, 0.02 * _integrated(0.05)),
    *(sideways, np.array([0.05]), np.array([False])),
    *(np.array([1.2, 0.0]), np.array([0.4, 0.5]), 200),
)
TURN = System(
    *(turn, 0.5, linalg.block_diag(np.kron(0.02 * _integrated(0.5), np.eye(2)), 2e-4)),
    *(bearings, np.full(2, 0.02**2), np.array([True, True])),
    *(np.array([-10.0, -10.0, 2.0, 0.0, 0.1]), np.array([5.0, 5.0, 1.0, 1.0, 0.1]), 100),
)
LORENZ = System(
    *(convect, 0.02, 0.02 * np.eye(3)),
    *(first, np.array([2.0]), np.array([False])),
    *(np.array([0.0, 0.0, 25.0]), np.full(3, 8.0), 200),
)
RADAR = TURN._replace(
    sense=radar,
    variances=np.array([0.5, 0.01]) ** 2,
    angles=np.array([False, True]),
    mean=np.array([-60.0, -10.0, 2.0, 0.0, 0.1]),
)
SYSTEMS = {"pendulum": PENDULUM, "turn": TURN, "Lorenz": LORENZ}
