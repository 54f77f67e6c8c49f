"""The survey's other algorithms (Aravkin et al., sections 2 and 4), in NumPy, for comparison only.

The first-order methods solve its problem (42), and yield their iterates:

    minimise  ‖(y − C x)/σ‖₁ + ½‖G x − z‖²   over the box |x| ≤ 1,

where x holds all the states, C picks the observed ones and G x − z are the whitened innovations.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg


def _filter(a, q, c, r, mean, cov, y):
    """The predicted and the filtered moments at each step."""
    for observation in y:
        gain = np.linalg.solve(c @ cov @ c.T + r, c @ cov).T
        updated = mean + gain @ (observation - c @ mean), cov - gain @ c @ cov
        yield (mean, cov), updated
        mean, cov = a @ updated[0], a @ updated[1] @ a.T + q


def rauch_tung_striebel(a, q, c, r, mean, cov, y):
    """A forward filter, then a backward pass that corrects its means."""
    predicted, filtered = zip(*_filter(a, q, c, r, mean, cov, y), strict=True)
    states = [filtered[-1][0]]
    for (m, p), (ahead, spread) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        states.append(m + p @ a.T @ np.linalg.solve(spread, states[-1] - ahead))
    return np.array(states[::-1])


def mayne_fraser(a, q, c, r, mean, cov, y):
    """A forward filter and a backward information filter, merged at each step."""
    predicted = [moments for moments, _ in _filter(a, q, c, r, mean, cov, y)]
    unit, weight = np.eye(len(a)), np.linalg.solve(r, c).T
    information, pull, states = 0 * unit, np.zeros(len(a)), []
    for (m, p), observation in zip(predicted[::-1], y[::-1], strict=True):
        information, pull = information + weight @ c, pull + weight @ observation
        states.append(np.linalg.solve(unit + p @ information, m + p @ pull))
        back = a.T @ np.linalg.inv(unit + information @ q)
        information, pull = back @ information @ a, back @ pull
    return np.array(states[::-1])


class Problem(NamedTuple):
    pick: sp.csr_array
    y: np.ndarray
    sigma: float
    process: sp.csr_array
    z: np.ndarray

    def objective(self, x):
        misfit = np.abs(self.y - self.pick @ x).sum() / self.sigma
        return misfit + np.sum((self.process @ x - self.z) ** 2) / 2

    def smooth_gradient(self, x):
        return self.process.T @ (self.process @ x - self.z)

    def prox(self, x, step):
        """Of the loss and the box together, which separate by entry."""
        pull = np.clip(self.y - self.pick @ x, -step / self.sigma, step / self.sigma)
        return np.clip(x + self.pick.T @ pull, -1, 1)


def _norm(matrix):
    return np.linalg.norm(matrix.toarray(), 2)


def subgradient(p):
    x = np.zeros(len(p.z))
    for k in itertools.count(1):
        slope = p.smooth_gradient(x) - p.pick.T @ np.sign(p.y - p.pick @ x) / p.sigma
        yield (x := np.clip(x - slope / k, -1, 1))


def proximal_gradient(p):
    x, step = np.zeros(len(p.z)), _norm(p.process) ** -2
    while True:
        yield (x := p.prox(x - step * p.smooth_gradient(x), step))


def fista(p):
    x, ahead, momentum, step = np.zeros(len(p.z)), np.zeros(len(p.z)), 1.0, _norm(p.process) ** -2
    while True:
        new, grown = (
            p.prox(ahead - step * p.smooth_gradient(ahead), step),
            0.5 + np.sqrt(0.25 + momentum**2),
        )
        x, ahead, momentum = new, new + (momentum - 1) / grown * (new - x), grown
        yield x


def _chambolle_pock(operator, shift, dual_prox, primal_prox):
    """Minimise f(K x − r) + g(x), given the prox of f* and a maker of g's for a step."""
    step = 0.99 / _norm(operator)
    x, ahead, dual = np.zeros(operator.shape[1]), np.zeros(operator.shape[1]), np.zeros(len(shift))
    prox, transposed = primal_prox(step), operator.T.tocsr()
    while True:
        dual = dual_prox(dual + step * (operator @ ahead - shift), step)
        new = prox(x - step * (transposed @ dual))
        x, ahead = new, 2 * new - x
        yield np.clip(x, -1, 1)


def chambolle_pock_v1(p):
    """The dynamics sit in K, so their conditioning sets the rate."""
    count = len(p.y)
    return _chambolle_pock(
        sp.vstack([p.pick / p.sigma, p.process]).tocsr(),
        np.concatenate([p.y / p.sigma, p.z]),
        lambda v, step: np.concatenate([np.clip(v[:count], -1, 1), v[count:] / (1 + step)]),
        lambda step: lambda x: np.clip(x, -1, 1),
    )


def chambolle_pock_v2(p):
    """The dynamics sit in g, whose prox is one banded solve."""
    count, unit = len(p.y), sp.eye_array(len(p.z))

    def primal_prox(step):
        solve = scipy.sparse.linalg.factorized((unit + step * p.process.T @ p.process).tocsc())
        return lambda x: solve(x + step * (p.process.T @ p.z))

    return _chambolle_pock(
        sp.vstack([p.pick / p.sigma, unit]).tocsr(),
        np.concatenate([p.y / p.sigma, 0 * p.z]),
        lambda v, step: np.concatenate(
            [np.clip(v[:count], -1, 1), v[count:] - np.clip(v[count:], -step, step)]
        ),
        primal_prox,
    )
