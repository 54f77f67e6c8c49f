"""What a descent knows of the inverse Hessians of its B problems."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxsmooth.fitting.descent import Objective

_MEMORY = 40


class Dense:
    """BFGS, for a few values."""

    def __init__(self, count: int, size: int) -> None:
        self.inverse = np.tile(np.eye(size), (count, 1, 1))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        return (self.inverse @ gradient[:, :, None])[:, :, 0]

    def update(
        self,
        which: np.ndarray,
        step: np.ndarray,
        change: np.ndarray,
        slope: np.ndarray,
        objective: "Objective",
    ) -> None:
        """Learn that the gradient, whose product with `step` was `slope`, changed by `change`."""
        step, change, inverse = step[which, :, None], change[which, :, None], self.inverse[which]
        bend, slope = step.mT @ change, slope[which, None, None]
        convex = bend > -1e-3 * slope
        scaled = step / np.where(convex, bend, 1)
        turn = np.eye(step.shape[1]) - scaled * change.mT
        longer = inverse - 2 * step * step.mT / np.minimum(slope, -1e-300)
        self.inverse[which] = np.where(convex, turn @ inverse @ turn.mT + scaled * step.mT, longer)

    def detach(self, entries: np.ndarray, curvature: np.ndarray) -> None:
        """Give these `entries` this `curvature`, and no tie to any other."""
        own = np.eye(entries.shape[1]) / curvature[:, None]
        self.inverse = np.where(entries[:, None] | entries[:, :, None], own, self.inverse)


class Limited:
    """L-BFGS, for many values, about whatever diagonal the objective can offer."""

    def __init__(self, gradient: np.ndarray, stiffness: np.ndarray | None) -> None:
        self.pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.diagonal = np.ones(gradient.shape) if stiffness is None else 1 / stiffness
        self.scale = 1 / np.maximum(np.max(np.abs(self.diagonal * gradient), 1, keepdims=True), 1)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        shares = []
        for step, change, weight in reversed(self.pairs):
            shares.append(weight * _dot(step, gradient))
            gradient = gradient - shares[-1] * change
        result = self.scale * self.diagonal * gradient
        for step, change, weight in self.pairs:
            result += (shares.pop() - weight * _dot(change, result)) * step
        return result

    def update(
        self,
        which: np.ndarray,
        step: np.ndarray,
        change: np.ndarray,
        slope: np.ndarray,
        objective: "Objective",
    ) -> None:
        if np.all(which) and (stiffness := objective.stiffness()) is not None:
            self.diagonal = 1 / stiffness
        bend = _dot(step, change)
        convex = (which & (bend[:, 0] > -1e-3 * slope))[:, None]
        if np.any(convex):
            self.pairs = [
                *self.pairs[1 - _MEMORY :],
                (step, change, convex / np.where(convex, bend, 1)),
            ]
        fitting = bend / np.where(convex, _dot(change, self.diagonal * change), 1)
        self.scale = np.where(convex, fitting, self.scale * np.where(which, 3, 1)[:, None])

    def detach(self, entries: np.ndarray, curvature: np.ndarray) -> None:
        """Its short memory forgets their ties by itself."""


Curvature = Dense | Limited


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=1, keepdims=True)
