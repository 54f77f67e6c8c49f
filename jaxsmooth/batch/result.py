"""What `smooth_batch` returns: the solutions of many trials, kept stacked in host memory."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import jax
import numpy as np

from jaxsmooth.solvers.solution import Solution, Status


class Part(NamedTuple):
    """The stacked, padded solutions of some trials. Unsolved rows have the status `INTERRUPTED`."""

    indices: np.ndarray
    lengths: np.ndarray
    solutions: Any


def slim(solution: Solution) -> Solution:
    """`solution` without what it holds twice, and without the interior-point method's slacks."""
    path: Any = solution._iterate.path
    if path.states.shape == solution.states.shape:
        path = path._replace(states=None)
    if solution.solver == "kalman":
        path = path._replace(innovations=None)
    return dataclasses.replace(
        solution, _iterate=solution._iterate._replace(path=path, slacks=None)
    )


def _one_trial(part: Part, row: int) -> Solution:
    solution = jax.tree.map(lambda a: a[row], part.solutions)
    path, duals, rho, _ = solution._iterate
    whole = {name: getattr(solution, name) for name in ("states", "innovations")}
    path = path._replace(**{name: a for name, a in whole.items() if getattr(path, name) is None})
    whole, path, duals, rho = jax.tree.map(
        lambda a: a[: part.lengths[row]], (whole, path, duals, rho)
    )
    iterate = solution._iterate._replace(path=path, duals=duals, rho=rho)
    return dataclasses.replace(solution, **whole, _iterate=iterate)


class BatchSolution(Sequence[Solution]):
    """The solutions of B trials, in input order. `result[i]` is trial i's `Solution`.

    All arrays are NumPy's, in host memory.

    Attributes:
        states: `(B, N, K)`, where N is the longest length; NaN past the end of a trial.
        innovations: `(B, N, M)`, likewise.
        lengths: `(B,)`; zero for a trial that an interrupt left unsolved.
        status: `(B,)` integers, each equal to one `Status`.
        converged, iterations, objective: `(B,)` each.
    """

    lengths: np.ndarray
    status: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    objective: np.ndarray

    def __init__(self, parts: Sequence[Part], count: int) -> None:
        self._parts: list[Part] = []
        self._part, self._row = np.full(count, -1), np.zeros(count, int)
        for part in parts:
            if len(rows := np.flatnonzero(part.solutions.status != Status.INTERRUPTED)):
                self._part[part.indices[rows]] = len(self._parts)
                self._row[part.indices[rows]] = rows
                self._parts.append(part)
        self.lengths = self._collect([part.lengths for part in self._parts], 0)
        self.status = self._field("status", int(Status.INTERRUPTED))
        self.iterations = self._field("iterations", 0)
        self.objective = self._field("objective", np.nan)
        self.converged = self.status == Status.CONVERGED

    @functools.cached_property
    def states(self) -> np.ndarray:
        return self._padded("states")

    @functools.cached_property
    def innovations(self) -> np.ndarray:
        return self._padded("innovations")

    def __len__(self) -> int:
        return len(self._part)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no trial {index} in a batch of {len(self)}.")
        if self._part[index] < 0:
            raise ValueError(f"Trial {index} has no solution. {Status.INTERRUPTED.message}")
        return _one_trial(self._parts[self._part[index]], self._row[index])

    def __repr__(self) -> str:
        lengths = np.unique(self.lengths[self.lengths > 0])
        span = " to ".join(map(str, [*lengths[:1], *lengths[1:][-1:]]))
        steps = span and f" of {span} steps"
        return f"BatchSolution({len(self):,} trials{steps}: {tally(self.status)})"

    def _members(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each part, the trials that it answers for, and their rows in it."""
        for number, part in enumerate(self._parts):
            rows = np.flatnonzero(self._part[part.indices] == number)
            yield part.indices[rows], rows

    def _collect(self, arrays: Sequence[np.ndarray], fill: float) -> np.ndarray:
        result = np.full(len(self), fill, np.result_type(fill, *arrays))
        for array, (trials, rows) in zip(arrays, self._members(), strict=True):
            result[trials] = array[rows]
        return result

    def _field(self, name: str, fill: float) -> np.ndarray:
        return self._collect([getattr(part.solutions, name) for part in self._parts], fill)

    def _padded(self, name: str) -> np.ndarray:
        arrays = [getattr(part.solutions, name) for part in self._parts]
        if len(widths := {a.shape[2] for a in arrays}) > 1:
            raise ValueError(f"The trials' {name} have widths {widths}; use result[i].{name}.")
        shape = (len(self), int(self.lengths.max(initial=0)), max(widths, default=0))
        if [len(a) for a in arrays] == [len(self)] and np.all(self.lengths == shape[1]):
            return arrays[0][:, : shape[1]]
        result = np.full(shape, np.nan, np.result_type(np.nan, *arrays))
        for array, (trials, rows) in zip(arrays, self._members(), strict=True):
            for length in np.unique(lengths := self.lengths[trials]):
                result[trials[lengths == length], :length] = array[rows[lengths == length], :length]
        return result


def tally(status: np.ndarray) -> str:
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n:,} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
