"""The Kalman smoother, as a linear solver: factor a Gaussian chain once, then solve it often."""

from jaxsmooth.kalman.chain import Chain, Path, Weights, optimality
from jaxsmooth.kalman.factor import Factor, factorise
from jaxsmooth.kalman.once import minimise_once
from jaxsmooth.kalman.scans import Scan
from jaxsmooth.kalman.solve import minimiser, solve

__all__ = [
    "Chain",
    "Factor",
    "Path",
    "Scan",
    "Weights",
    "factorise",
    "minimise_once",
    "minimiser",
    "optimality",
    "solve",
]
