"""The default model of `learning_curve`, and the weak priors that keep its fit finite.

The state is a random walk. The first measure given fixes its unit: log odds above chance, or else
the fall in log reaction time, or else the rise in log rate. The other measures have free gains.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.core.markers import Free
from jaxsmooth.likelihoods import Bernoulli, Gaussian, PointProcess
from jaxsmooth.model.description import Dynamics, Model, Normal
from jaxsmooth.penalties import L1
from jaxsmooth.recipes.learning.data import Subject


class Settings(NamedTuple):
    chance: float
    sudden: bool
    dt: float
    history: int


def default_model(data: Subject, settings: Settings) -> tuple[Model, dict[str, float]]:
    """The model with each `Free` at its prior's centre, and by name the priors' widths.

    A prior is normal, in the log for a positive value.
    """
    has_choices, length = "correct" in data, len(next(iter(data.values())))
    step_variance = (4.0 if has_choices else 0.25) / length
    width = 1.5 if has_choices else 2.0
    # Without choices, a free offset stands for the first level.
    initial = Normal(0.0, 1.0 if has_choices else 0.0)
    if settings.sudden:
        dynamics = Dynamics(penalty=L1(Free(step_variance**-0.5)), initial=initial)
    else:
        dynamics = Dynamics(noise_cov=Free(step_variance), initial=initial)
    widths = {"dynamics.penalty.beta": width / 2, "dynamics.noise_cov": width}

    parts: dict[str, Any] = {}
    if has_choices:
        parts["correct"] = Bernoulli(offset=np.log(settings.chance / (1 - settings.chance)))
    if "reaction_times" in data:
        logs = data["reaction_times"][~np.isnan(data["reaction_times"])]
        mean, variance = (np.mean(logs), np.var(logs)) if len(logs) else (0.0, 0.0)
        noise, gain = Free(float(variance) or 0.1), Free(-0.1) if parts else -1.0
        parts["reaction_times"] = Gaussian(noise, matrix=gain, offset=Free(float(mean)))
        widths |= _named("reaction_times", cov=1.0, matrix=0.25, offset=2.0)
    if "spikes" in data:
        seconds = settings.dt * max(np.sum(~np.isnan(data["spikes"])), 1)
        offset = Free(float(np.log((np.nansum(data["spikes"]) + 0.5) / seconds)))
        history = Free(np.zeros(settings.history)) if settings.history else None
        gain = Free(0.0) if parts else 1.0
        parts["spikes"] = PointProcess(settings.dt, history, matrix=gain, offset=offset)
        widths |= _named("spikes", history=3.0, matrix=1.0 if has_choices else 3.0, offset=3.0)
    return Model(dynamics, parts), widths


def _named(measure: str, **widths: float) -> dict[str, float]:
    return {f"likelihood[{measure!r}].{field}": width for field, width in widths.items()}
