"""Simulated trends and noises for the study of `trend_filter`."""

import numpy as np
from scipy.signal import lfilter


def _broken_line(t, rng):
    knots = np.sort(np.r_[0, rng.uniform(size=rng.integers(1, 6)), 1])
    return np.interp(t, knots, rng.normal(size=len(knots)))


def _steps(t, rng):
    edges = np.sort(rng.uniform(size=rng.integers(1, 9)))
    return rng.normal(size=len(edges) + 1)[np.searchsorted(edges, t)]


def _bumps(t, rng):
    centres, widths = rng.uniform(size=4), rng.uniform(0.01, 0.06, 4)
    return np.exp(-(((t[:, None] - centres) / widths) ** 2)) @ rng.uniform(0.5, 2, 4)


# By name, the shape on [0, 1] and the order that suits it.
SHAPES = {
    "line": (lambda t, rng: t, 1),
    "broken line": (_broken_line, 1),
    "growth": (lambda t, rng: np.tanh(rng.uniform(3, 15) * (t - rng.uniform(0.3, 0.9))), 1),
    "wave": (lambda t, rng: np.sin(2 * np.pi * (rng.uniform(1, 6) * t + rng.uniform())), 1),
    "steps": (_steps, 0),
    "steps, by lines": (_steps, 1),
    "bumps": (_bumps, 1),
    "doppler": (lambda t, rng: np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.15)), 1),
}


def _filtered(length, rng, zeros, poles):
    noise = lfilter(zeros, poles, rng.normal(size=length + 200))[200:]
    return noise / np.linalg.norm(lfilter(zeros, poles, np.eye(1, 200)[0]))


def _correlated(length, rng):
    kind = rng.integers(4)
    if kind == 0:
        return _filtered(length, rng, np.ones(rng.integers(2, 6)), [1])
    noise = _filtered(length, rng, [1], [1, -rng.uniform(0.4, 0.9)])
    return noise if kind > 1 else 0.9 * noise + 0.44 * rng.normal(size=length)


def _seasonal(length, rng):
    period = rng.choice([p for p in (4, 7, 9.3, 12, 17, 24, 30, 52.18) if p <= length / 8])
    phase = 2 * np.pi * np.arange(length) / period
    harmonics = range(1, 1 + min(rng.integers(1, 4), int(period // 2)))
    season = sum(np.sin(h * phase + rng.uniform(0, 7)) / h for h in harmonics)
    growth = 1 + rng.uniform(0, 1) * np.linspace(-0.5, 0.5, length)
    return rng.uniform(1, 6) * season * growth + rng.normal(size=length)


NOISES = {
    "white": lambda length, rng: rng.normal(size=length),
    "correlated": _correlated,
    "seasonal": _seasonal,
}


def cases(noise, count, seed=0, lengths=(100, 400, 1000)):
    """The name, order, truth and data of `count` series. Only white noise gets the sharp shapes."""
    names = list(SHAPES)[: None if noise == "white" else 5]
    for i in range(count):
        rng, name = np.random.default_rng([seed, i]), names[i % len(names)]
        shape, order = SHAPES[name]
        truth = shape(np.linspace(0, 1, lengths[i // len(names) % len(lengths)]), rng)
        truth = truth / np.std(truth) * 10 ** rng.uniform(0, 1.7)
        yield name, order, truth, truth + NOISES[noise](len(truth), rng)
