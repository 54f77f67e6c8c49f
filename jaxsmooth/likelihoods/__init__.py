"""How the data depend on the state, through the predictor η = `matrix` x + `offset`.

`matrix` is a scalar, a `(K,)` diagonal or a `(P, K)` matrix, and `offset` a scalar or `(P,)`;
wrap either in `PerStep` if it varies in time. The data are `(N,)` or `(N, P)`, and NaN is missing.
"""

from jaxsmooth.likelihoods.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxsmooth.likelihoods.custom import Custom
from jaxsmooth.likelihoods.gaussian import Gaussian, Robust
from jaxsmooth.likelihoods.point_process import PointProcess

__all__ = [
    "Bernoulli",
    "Binomial",
    "Custom",
    "Gaussian",
    "NegativeBinomial",
    "PointProcess",
    "Poisson",
    "Robust",
]
