"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxsmooth.plot.learning import ks, learning_curve
from jaxsmooth.plot.panels import decomposition, one_step_errors, parts
from jaxsmooth.plot.series import states, trend
from jaxsmooth.plot.solver import convergence
from jaxsmooth.plot.spectra import spectrogram
from jaxsmooth.plot.tracks import track
from jaxsmooth.plot.tuning import tuning

__all__ = [
    "convergence",
    "decomposition",
    "ks",
    "learning_curve",
    "one_step_errors",
    "parts",
    "spectrogram",
    "states",
    "track",
    "trend",
    "tuning",
]
