"""The parts from which `compose` builds a model: trends, seasons, regressors and cycles.

Every part takes these arguments:

- `variance` scales its innovations. It may be `Free` or a `PerStep`, and zero gives a fixed shape.
- `penalty` is that of the innovations over √`variance`; a list of penalties is their sum. `L1` gives
  breaks, and `[Quadratic(), Box(lower=0)]` a level that never falls.
- `constraint` holds for the part's value at every step, or for a regression's coefficients. Any
  penalty may stand there, as in a `StatePrior`.
"""

from jaxsmooth.components.flat import Regression, Seasonal, Trend
from jaxsmooth.components.stationary import Autoregressive, Cycle

__all__ = ["Autoregressive", "Cycle", "Regression", "Seasonal", "Trend"]
