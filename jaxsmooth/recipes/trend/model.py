"""Trend filtering as a state-space model."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.core.markers import PerStep
from jaxsmooth.likelihoods import Gaussian, Robust
from jaxsmooth.model.description import Dynamics, Model
from jaxsmooth.penalties import L1
from jaxsmooth.recipes.inputs import noise_level, robust_loss


class Settings(NamedTuple):
    """The arguments of `trend_filter` that shape its model. Even `times` are `None`."""

    order: int
    times: np.ndarray | None
    robust: Any


def trend_model(y: Any, beta: Any, settings: Settings) -> Model:
    """State j is j! times the divided difference over points n … n + j; only the last is free."""
    order, times, robust = settings
    size, loss = order + 1, robust_loss(robust, noise_level(y) if robust is True else 1.0)
    transition: Any = np.eye(size) + np.eye(size, k=1)
    if times is not None and order:
        # Times past the end only complete the last differences, which no data depend on.
        extended = np.append(times, times[-1] + (times[-1] - times[-2]) * np.arange(1, size))
        spans = np.ones((len(times), size))
        for j in range(1, size):
            spans[1:, j] = (extended[j:] - extended[:-j])[: len(times) - 1] / j
        transition = PerStep(np.eye(size) + np.eye(size, k=1) * spans[:, None, :])
    dynamics = Dynamics(transition, noise_gain=np.eye(size)[:, -1:], penalty=L1(beta))
    level = np.eye(1, size)
    return Model(dynamics, Gaussian(matrix=level) if loss is None else Robust(loss, matrix=level))
