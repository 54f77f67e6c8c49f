"""Estimation on streams: a fixed-lag smoother with a constant cost for each sample."""
