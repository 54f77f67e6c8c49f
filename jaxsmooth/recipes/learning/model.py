"""The default model of reaction times and spikes, and the weak priors that keep its fit finite.

The state is a random walk. Its unit is the fall in log reaction time, or else the rise in log rate.
"""

from typing import NamedTuple

import numpy as np

from jaxsmooth.core.markers import Free
from jaxsmooth.likelihoods import Gaussian, PointProcess
from jaxsmooth.likelihoods.base import Likelihood
from jaxsmooth.model.description import Dynamics, Model, Normal
from jaxsmooth.penalties import L1
from jaxsmooth.recipes.learning.data import Measures


class Settings(NamedTuple):
    chance: float
    sudden: bool
    dt: float
    history: int


def default_model(data: Measures, settings: Settings) -> tuple[Model, dict[str, float]]:
    """The model with each `Free` at its prior's centre, and by name the priors' widths.

    A prior is normal, in the log for a positive value.
    """
    step_variance = 0.25 / len(next(iter(data.values())))
    # A free offset stands for the first level.
    if settings.sudden:
        dynamics = Dynamics(penalty=L1(Free(step_variance**-0.5)), initial=Normal(0.0, 0.0))
    else:
        dynamics = Dynamics(noise_cov=Free(step_variance), initial=Normal(0.0, 0.0))
    widths = {"dynamics.penalty.beta": 1.0, "dynamics.noise_cov": 2.0}

    parts: dict[str, Likelihood] = {}
    if "reaction_times" in data:
        logs = data["reaction_times"][~np.isnan(data["reaction_times"])]
        mean, variance = (np.mean(logs), np.var(logs)) if len(logs) else (0.0, 0.0)
        noise = Free(float(variance) or 0.1)
        parts["reaction_times"] = Gaussian(noise, matrix=-1.0, offset=Free(float(mean)))
        widths |= _named("reaction_times", cov=1.0, offset=2.0)
    if "spikes" in data:
        seconds = settings.dt * max(np.sum(~np.isnan(data["spikes"])), 1)
        offset = Free(float(np.log((np.nansum(data["spikes"]) + 0.5) / seconds)))
        history = Free(np.zeros(settings.history)) if settings.history else None
        gain = Free(0.0) if parts else 1.0
        parts["spikes"] = PointProcess(settings.dt, history, matrix=gain, offset=offset)
        widths |= _named("spikes", history=3.0, matrix=3.0, offset=3.0)
    return Model(dynamics, parts), widths


def _named(measure: str, **widths: float) -> dict[str, float]:
    return {f"likelihood[{measure!r}].{field}": width for field, width in widths.items()}
