"""Estimation on streams: a fixed-lag smoother with a constant cost for each sample."""

from jaxsmooth.online.fixed_lag import FixedLagSmoother, OnlineEstimate

__all__ = ["FixedLagSmoother", "OnlineEstimate"]
