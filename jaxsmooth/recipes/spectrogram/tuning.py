"""A spectrogram's β, tuned on held-out windows.

Filtered noise can be predicted from its neighbours, which would drive β to zero. So windows are
held out before the band is filtered, and predictions are scored against the unfiltered samples.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.likelihoods.fourier import synthesise
from jaxsmooth.model.description import Model
from jaxsmooth.recipes.spectrogram.grid import Grid
from jaxsmooth.recipes.spectrogram.models import beta_of
from jaxsmooth.recipes.spectrogram.signal import condition
from jaxsmooth.solvers.options import ADMM
from jaxsmooth.solvers.solution import Solution
from jaxsmooth.tuning.entry import tune

_ONE_IN = 5


@dataclasses.dataclass(frozen=True)
class _PredictionError:
    """A class, unlike a closure, compares equal across channels, which then share a compilation."""

    cycles: tuple[float, ...]

    def __call__(self, solution: Solution, known: Array) -> Array:
        """`known` holds the windows' samples and, beside them, their weights."""
        samples, weights = jnp.split(known, 2, axis=1)
        predicted = synthesise(solution.states, self.cycles, samples.shape[1])
        return jnp.sum((weights * (samples - predicted)) ** 2)


def tuned_beta(
    model: Model,
    signal: np.ndarray,
    trust: np.ndarray,
    grid: Grid,
    solver: ADMM | None,
    dtype: Any,
    progress: bool | None,
) -> float:
    """`signal` is `(M,)` in the model's units, and `trust` the windows' inverse noise levels."""
    block = grid.width * max(round(grid.period / 8 / grid.width), 1)
    seen = ~np.isnan(signal)
    held = seen & (np.arange(len(signal)) // block % _ONE_IN == _ONE_IN // 2)
    if not held.any() or not (seen & ~held).any():
        raise ValueError("signal has too few observed windows to tune beta; give it a value.")
    rest = condition(np.where(held, np.nan, signal), grid)
    samples = grid.cut(np.where(held, signal - rest.mean, np.nan))
    known = np.hstack([np.nan_to_num(samples), ~np.isnan(samples) * trust[:, None]]).astype(dtype)
    data, loss = grid.cut(rest.samples).astype(dtype), _PredictionError(grid.cycles)
    return beta_of(tune(model, data, solver, states=known, loss=loss, progress=progress).model)
