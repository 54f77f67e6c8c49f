"""Quasi-Newton minimisation of B smooth problems side by side, driven from Python.

Each call of the objective serves every problem, wherever it is in its own line search. So the
objective is all that compiles, and it can keep warm starts, which optax's L-BFGS has no place for.
BFGS runs between Hessians by finite differences. These decide convergence, since BFGS alone can
mistake a plateau for the minimum, and they also give standard errors.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

_LONGEST_LOG_STEP = 3.0
_LEAPS = (3.0, 7.0, 12.0, 20.0)
_NEGLIGIBLE = 0.01  # nats
_MOST_ROUNDS = 30


class Objective(Protocol):
    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values `(B,)`, in nats, and gradients `(B, p)` at the points `(B, p)`."""

    def keep(self, accepted: np.ndarray) -> None:
        """Told which of the last points were accepted."""


class Resolution(NamedTuple):
    """How finely an objective can be read.

    Attributes:
        rounding: the relative error of a value.
        tol: the default for the gain, in nats, below which to stop.
        probe: the step of finite differences, in standard errors.
        faint: a curvature, in units of x, too small to tell from zero.
        collinear: an eigenvalue of the Hessian with unit diagonal too small to tell from zero.
    """

    rounding: float
    tol: float
    probe: float
    faint: float
    collinear: float


FINE = Resolution(1e-12, 1e-8, 0.01, 1e-7, 1e-5)
COARSE = Resolution(1e-5, 1e-5, 0.2, 1e-3, 1e-3)


@dataclasses.dataclass
class Search:
    """The state of the minimisations. x is scaled so that a change of 1 is a modest one.

    `is_log` marks the coordinates in which the objective may level off towards infinity.
    `on_step` is called after each step.
    """

    objective: Objective
    x: np.ndarray
    is_log: np.ndarray
    resolution: Resolution
    on_step: Callable[["Search"], None] = lambda search: None

    def __post_init__(self) -> None:
        count, size = self.x.shape
        self.steps, self.converged = 0, np.zeros(count, bool)
        self.hessian = self.inverse = np.zeros((count, size, size))
        self.ever_curved = np.zeros((count, size), bool)
        self.probes = np.full((count, size), self.resolution.probe / 20)
        self.restart()

    def restart(self) -> None:
        """Evaluate the current point afresh."""
        self.value, self.gradient = self._evaluate(self.x)
        self.objective.keep(np.isfinite(self.value))

    def run(self, tol: float, max_steps: int) -> None:
        """Minimise until a Newton step would gain less than `tol`, or rounding stops progress."""
        stuck = ~np.isfinite(self.value)
        for _ in range(_MOST_ROUNDS):
            self.measure()
            self.converged = np.isfinite(self.value) & (
                self.gain() <= np.where(stuck, max(tol, _NEGLIGIBLE), tol)
            )
            if self.steps >= max_steps:
                return
            if np.all(self.converged | stuck):
                if not np.any(moved := self._leap(~self.converged & np.isfinite(self.value))):
                    return
                stuck &= ~moved
            else:
                before, active = self.value, ~self.converged & ~stuck
                self.descend(
                    active, tol / 100, min(max_steps - self.steps, 30 + 5 * self.x.shape[1])
                )
                stuck |= active & ~(self.value < before - np.maximum(tol / 2, self._noise() / 10))
            self.converged[:] = False

    def gain(self) -> np.ndarray:
        """What a step to the minimum of the quadratic model would gain."""
        return np.einsum("bi,bij,bj->b", self.gradient, self.inverse, self.gradient) / 2

    def curvatures(self) -> np.ndarray:
        return np.diagonal(self.hessian, axis1=1, axis2=2)

    def measure(self) -> None:
        """Find the Hessian by central differences, and a positive definite stand-in for its inverse."""
        columns = []
        for unit in np.eye(self.x.shape[1]):
            shift = self.probes * unit
            (up, above), (down, below) = (self._evaluate(self.x + s) for s in (shift, -shift))
            column = (above - below) / (2 * shift.sum(1, keepdims=True))
            columns.append(np.where(np.isfinite(up + down)[:, None], column, unit))
        hessian = np.stack(columns, axis=1)
        self.hessian = (hessian + hessian.mT) / 2
        self.ever_curved |= np.abs(self.curvatures()) > 10 * self.resolution.faint
        values, vectors = self._spectrum()
        floored = np.maximum(np.abs(values), self.resolution.collinear)
        self.inverse = (vectors / floored[:, None]) @ vectors.mT
        self.probes = np.minimum(self.resolution.probe / self._scales(), self.resolution.probe)

    def descend(self, active: np.ndarray, tol: np.ndarray | float, max_steps: int) -> None:
        """BFGS with backtracking on the `active` problems."""
        length, radius = np.ones(len(self.x)), np.full(len(self.x), 10.0)
        last = self.steps + max_steps
        while self.steps < last and np.any(
            active := active & (self.gain() > tol) & (length > 1e-4)
        ):
            step = -np.einsum("bij,bj->bi", self.inverse, self.gradient)
            limits = np.where(self.is_log, _LONGEST_LOG_STEP, radius[:, None])
            excess = np.maximum(np.max(np.abs(step) / limits, axis=1), 1)
            step *= (active * length / excess)[:, None]
            value, gradient = self._evaluate(self.x + step)
            slope, later = (np.sum(g * step, axis=1) for g in (self.gradient, gradient))
            # Where rounding hides the fall in value, a fall in slope shows it (Hager and Zhang).
            flatter = (value <= self.value + self._noise()) & (np.abs(later) <= -0.9 * slope)
            accepted = active & ((value <= self.value + 1e-4 * slope) | flatter)
            self._update_inverse(accepted, step, gradient - self.gradient)
            radius *= np.where(accepted & (excess > 1) & (length == 1), 4, 1)
            length = np.where(accepted, 1, np.where(active, length / 4, length))
            self._move(accepted, self.x + step, value, gradient)

    def _update_inverse(self, accepted: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        curvature = np.sum(step * change, axis=1)[:, None, None]
        convex = curvature > 0
        scaled = step[:, :, None] / np.where(convex, curvature, 1)
        turn = np.eye(step.shape[1]) - scaled * change[:, None, :]
        updated = turn @ self.inverse @ turn.mT + scaled * step[:, None, :]
        updated = np.where(convex, updated, 2 * self.inverse)
        self.inverse = np.where(accepted[:, None, None], updated, self.inverse)

    def _leap(self, lost: np.ndarray) -> np.ndarray:
        """Try points far along each plateau and down from a saddle, and say which problems moved."""
        level = self.is_log & ((self.curvatures() < self.resolution.faint) | lost[:, None])
        shifts = [
            sign * leap * level * unit
            for unit in np.eye(len(self.is_log))[np.any(level, axis=0)]
            for leap in _LEAPS
            for sign in (1, -1)
        ]
        values, vectors = self._spectrum()
        if np.any(saddle := values[:, :1] < -10 * self.resolution.collinear):
            down = vectors[:, :, 0] / np.maximum(np.max(np.abs(vectors[:, :, 0]), 1), 1)[:, None]
            shifts += [saddle * down, saddle * -down]
        moved, origin = np.zeros(len(self.x), bool), self.x
        for shift in shifts:
            value, gradient = self._evaluate(origin + shift)
            better = value < self.value - np.maximum(_NEGLIGIBLE / 10, self._noise())
            self._move(better, origin + shift, value, gradient)
            moved |= better
        return moved

    def _move(self, which: np.ndarray, x: np.ndarray, value: np.ndarray, slope: np.ndarray) -> None:
        if np.any(which):
            self.objective.keep(which)
            self.x, self.value = (
                np.where(which[:, None], x, self.x),
                np.where(which, value, self.value),
            )
            self.gradient = np.where(which[:, None], slope, self.gradient)
            self.steps += 1
            self.on_step(self)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.objective(x)
        finite = np.isfinite(value) & np.all(np.isfinite(gradient), axis=1)
        return np.where(finite, value, np.inf), np.where(finite[:, None], gradient, 0)

    def _noise(self) -> np.ndarray:
        size = np.abs(np.where(np.isfinite(self.value), self.value, 0))
        return self.resolution.rounding * (size + 100)

    def _scales(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.abs(self.curvatures()), self.resolution.faint / 10))

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the Hessian with unit diagonal, and its eigenvectors in units of x."""
        scales = self._scales()[:, :, None]
        unit = self.hessian / scales / scales.mT
        np.einsum("bii->bi", unit)[...] = np.where(
            self.curvatures() < -self.resolution.faint, -1, 1
        )
        values, vectors = np.linalg.eigh(unit)
        return values, vectors / scales
