"""Robust, sparse and constrained smoothing of time series in JAX, with gradients.

The names in `__all__` here, in `likelihoods`, in `penalties` and in `plot` are the public
interface. Every other module is internal.
"""

from jaxsmooth import likelihoods, penalties
from jaxsmooth.core.markers import Free, PerStep
from jaxsmooth.model.description import Dynamics, Model, Normal, StartFrom, StatePrior
from jaxsmooth.smoothing import ConvergenceWarning, smooth
from jaxsmooth.solvers.options import ADMM, InteriorPoint
from jaxsmooth.solvers.solution import Solution, Status

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "ConvergenceWarning",
    "Dynamics",
    "Free",
    "InteriorPoint",
    "Model",
    "Normal",
    "PerStep",
    "Solution",
    "StartFrom",
    "StatePrior",
    "Status",
    "likelihoods",
    "penalties",
    "smooth",
]
