"""Integrated white noise as a model of motion, whose intensity may change from step to step."""

import math
from typing import NamedTuple

import numpy as np


class Motion(NamedTuple):
    """For the step into each of N times, the variances that a unit of time adds.

    Attributes:
        intensity: `(N,)`, to the highest derivative.
        diffusion: `(N,)`, to the position itself.
        paused: `(N,)`, whether the step is a pause, across which the velocity is forgotten.
        fresh: `(order,)`, the standard deviations of the derivatives after a pause.
    """

    intensity: np.ndarray
    diffusion: np.ndarray
    paused: np.ndarray
    fresh: np.ndarray

    @classmethod
    def steady(cls, count: int, order: int, agility: float) -> "Motion":
        return cls(
            np.full(count, agility**2), np.zeros(count), np.zeros(count, bool), np.ones(order)
        )

    def at(self, times: np.ndarray, others: np.ndarray) -> "Motion":
        """The same motion over sorted `others`, which include the `times` that it is given at."""
        rows = np.clip(np.searchsorted(times, others), min(1, len(times) - 1), len(times) - 1)
        inside = (others > times[0]) & (others <= times[-1])
        return Motion(
            self.intensity[rows], self.diffusion[rows], self.paused[rows] & inside, self.fresh
        )

    def matrices(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transitions and noise gains of one axis."""
        order = len(self.fresh)
        transition, gain = kinematics(steps, order)
        gain *= np.sqrt(self.intensity)[:, None, None]
        paused, first = self.paused & (steps > 0), np.eye(order)[0]
        transition[paused], gain[paused] = np.diag(first), np.diag(self.fresh * (1 - first))
        gain[:, 0, 0] = np.hypot(gain[:, 0, 0], np.sqrt(self.diffusion * steps))
        return transition, gain


def kinematics(steps: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The transitions and noise gains, `(N, order, order)`, over time steps `(N,)`, at unit intensity.

    The state is the position, the velocity, and for `order` 3 the acceleration. A step of zero
    gives the identity and no noise, so fixes may share a time. The gains are upper triangular, so
    their first column moves the position alone.
    """
    index = np.arange(order)
    factorials = np.array([math.factorial(i) for i in index])
    ahead = np.abs(index[None, :] - index[:, None])
    transition = np.triu(steps[:, None, None] ** ahead / factorials[ahead])
    depth = index[::-1]  # how many times each component has integrated the Brownian motion
    unit_cov = 1 / ((depth[:, None] + depth + 1) * np.outer(factorials[depth], factorials[depth]))
    root = np.linalg.cholesky(unit_cov[::-1, ::-1])[::-1, ::-1]
    return transition, steps[:, None, None] ** (depth[:, None] + 0.5) * root
