"""A model as a probability distribution: bands, evidence, the causal filter, forecasts, draws."""

from jaxsmooth.posterior.bands import Uncertainty, uncertainty
from jaxsmooth.posterior.filtering import Filtered, mixed_filter
from jaxsmooth.posterior.forecasting import Forecast, forecast
from jaxsmooth.posterior.simulation import simulate

__all__ = [
    "Filtered",
    "Forecast",
    "Uncertainty",
    "forecast",
    "mixed_filter",
    "simulate",
    "uncertainty",
]
