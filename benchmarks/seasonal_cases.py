"""Simulated seasonal series whose trend is known."""

import numpy as np

TRENDS = ("line", "curve", "wave", "wander")


def series(seed, *, rough, period=None, cycles=None):
    """The data, the trend and the period. `rough` adds level shifts, and takes Student's t noise."""
    rng = np.random.default_rng(seed)
    period = period or int(rng.choice([4, 7, 12, 12, 24, 52]))
    length = period * (cycles or int(rng.integers(max(5, 100 // period), max(9, 500 // period))))
    t = np.arange(length)
    u = t / length
    trend = {
        "line": 5 * rng.normal() * u,
        "curve": 5 * rng.normal() * u + 15 * rng.normal() * (u - 0.5) ** 2,
        "wave": rng.uniform(1, 5) * np.sin(2 * np.pi * (rng.uniform(0.5, 2.5) * u + rng.random())),
        "wander": np.cumsum(np.cumsum(rng.normal(0, 25 / length**1.5, length))),
    }[TRENDS[seed % len(TRENDS)]]
    if rng.random() < 0.3:
        pattern = rng.normal(0, 2, period)
    else:
        angles = 2 * np.pi * np.arange(period) / period
        pattern = sum(3 / k * np.sin(k * angles + 6 * rng.random()) for k in (1, 2, 3))
    season = (pattern - pattern.mean())[t % period] * (1 + rng.choice([0, 0, 0.5]) * u)
    if not rough:
        return trend + season + rng.normal(size=length), trend, period
    for step in rng.choice(t[length // 10 : -length // 10], rng.integers(1, 5), replace=False):
        trend = trend + rng.choice([-1, 1]) * rng.uniform(3, 12) * (t >= step)
    return trend + season + rng.standard_t(rng.choice([2, 3, 4]), length), trend, period
