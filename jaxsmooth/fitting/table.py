"""What a fitted model's table holds beside its `Free` values: coefficients, and counts for the AIC."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth.core.markers import is_per_step, without_free
from jaxsmooth.free.trials import Trials
from jaxsmooth.model.composite import Composite
from jaxsmooth.model.data import cast
from jaxsmooth.model.description import Model
from jaxsmooth.model.shapes import stated_sizes
from jaxsmooth.posterior.latest import last_state
from jaxsmooth.smoothing import warn_unless_converged


class Row(NamedTuple):
    """One number of the table. `trial` is `None` for a value that all trials share."""

    trial: int | None
    name: str
    value: float
    standard_error: float


class Maxima(NamedTuple):
    """The log evidence of each problem, and how many numbers each search moved."""

    log_evidence: np.ndarray
    moved: int
    per_trial: bool


def criteria(maxima: Maxima, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """AIC and BIC, which count the states with a flat start (Durbin and Koopman, section 7.4)."""
    each = [(_flat_states(model, series), _observed(series)) for model, series in trials.each()]
    flat, observed = np.array(each).T if maxima.per_trial else np.sum(each, axis=0)
    deviance, count = -2 * maxima.log_evidence, maxima.moved + flat
    return deviance + 2 * count, deviance + np.log(np.maximum(observed, 1)) * count


def entries(name: str, value: np.ndarray, error: np.ndarray, trial: int | None) -> Iterator[Row]:
    for index in np.ndindex(np.shape(value)):
        yield Row(trial, f"{name}{list(index) or ''}", float(value[index]), float(error[index]))


def coefficients(trials: Trials) -> Iterator[Row]:
    """Those of each trial's regressors that are constant in time, given the fitted values."""
    for trial, (model, series) in enumerate(trials.each()):
        if states := _constant_coefficients(model):
            with jax.enable_x64(trials.dtype == np.float64):
                law, status = last_state(cast(model, trials.dtype), series)
            warn_unless_converged(status, "The search for the coefficients")
            for name, i in states.items():
                found = float(law.mean[i]), float(np.sqrt(law.cov[i, i]))
                yield Row(trial if trials.many else None, name, *found)


def _constant_coefficients(model: Model) -> dict[str, int]:
    """The index of each one's state, by name."""
    found = {}
    placed = model.dynamics.placed() if isinstance(model.dynamics, Composite) else ()
    for name, part, states, _ in placed:
        if part.regressors is not None:
            names = [f"{name}.{own}" for own in part.regressors]
            names = names or [f"{name}[{i}]" if part.size > 1 else name for i in range(part.size)]
            variances = np.asarray(jax.tree.leaves(part.variance)[0])
            moves = variances.any(axis=0) if is_per_step(part.variance) else variances != 0
            for i in np.flatnonzero(~np.broadcast_to(moves, part.size)):
                found[names[i]] = states.start + int(i)
    return found


def _flat_states(model: Model, series: dict[str, np.ndarray]) -> int:
    if isinstance(dynamics := model.dynamics, Composite):
        return int(np.sum(~dynamics.stationary)) if dynamics.start is None else 0
    shapes = {name: y.shape for name, y in series.items()}
    return next(stated_sizes(without_free(model), shapes))[0] if dynamics.initial is None else 0


def _observed(series: dict[str, np.ndarray]) -> int:
    return int(np.sum(~np.all(np.isnan(np.hstack(list(series.values()))), axis=1)))
