"""One trial's score under a criterion: traced, or from the host by the program of `smooth`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.core import compiling
from jaxsmooth.core.devices import on_cpu
from jaxsmooth.kalman import Scan
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.description import Model
from jaxsmooth.model.padding import Padded, padded, resized
from jaxsmooth.smoothing import solve_data, solve_padded
from jaxsmooth.solvers.options import Solver
from jaxsmooth.solvers.solution import Solution, Status
from jaxsmooth.tuning.criteria import Criterion, Score

T = TypeVar("T")


class Trial(NamedTuple):
    """A model and its padded data. `start` is the model before tuning."""

    model: Model
    start: Model
    data: dict[str, Data]
    steps: Array | None
    criterion: Criterion


def score_part(
    trial: Trial, solver: Solver | None, scan: Scan, held: Array | None
) -> tuple[Score, Array]:
    """The score and status of one solve, from which the `held` steps are hidden."""
    seen = trial.data if held is None else {n: d.only(~held) for n, d in trial.data.items()}
    return _judged(trial, solve_data(trial.model, seen, solver, None, scan, trial.steps), held)


def over_parts(part: Callable[[Array | None], tuple[T, Array]], trial: Trial) -> tuple[T, Array]:
    """The sum of what `part` gives for each of the criterion's solves, and the worst status."""
    if (masks := trial.criterion.held(trial.data)) is None:
        return part(None)
    found, statuses = lax.map(part, masks) if on_cpu() else jax.vmap(part)(masks)
    return jax.tree.map(lambda a: jnp.sum(a, axis=0), found), jnp.max(statuses)


def score_by_smooth(trial: Trial, solver: Solver | None, scan: Scan) -> tuple[Score, np.ndarray]:
    """The total score of a trial on the host. It compiles no solver that `smooth` would not."""
    masks, found = trial.criterion.held(trial.data), []
    series = {name: np.where(d.observed, d.values, np.nan) for name, d in trial.data.items()}
    length = len(next(iter(series.values())))
    for held in [None] if masks is None else np.asarray(masks):
        hidden = False if held is None else held[:, None]
        seen = {name: np.where(hidden, np.nan, y) for name, y in series.items()}
        if trial.steps is None:
            given = padded(trial.model, seen)
        else:
            given = Padded(trial.model, seen, np.asarray(trial.steps))
        solution = solve_padded(given, solver, None, scan)
        whole = {n: resized(getattr(solution, n), length, 0) for n in ("states", "innovations")}
        found.append(_compiled(trial, dataclasses.replace(solution, **whole), held))
    scores, statuses = zip(*jax.device_get(found), strict=True)
    return Score(*np.sum(scores, axis=0)), np.max(statuses)


def _judged(trial: Trial, solution: Solution, held: Array | None) -> tuple[Score, Array]:
    score = trial.criterion.score(solution, trial.model, trial.start, trial.data, held)
    valid = held is None or checks.is_valid(trial.start, trial.data)  # no solve checks what is held
    return score, jnp.where(valid, solution.status, int(Status.INVALID_INPUT))


_compiled = compiling.jit(_judged)
