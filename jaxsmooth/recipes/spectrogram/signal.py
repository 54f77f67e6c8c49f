"""One channel made ready for a spectrogram: its band isolated, and its noise level estimated."""

from typing import NamedTuple

import numpy as np

from jaxsmooth.recipes.spectrogram.grid import GUARD, Grid

_LARGEST_ORDER = 256

# A narrow band may be all signal, so a lower floor is sought among this many frequencies around it.
_FEWEST_FOR_NOISE = 32

# Coefficients are constant within a window, which leaves a misfit even in a noiseless signal. So
# the noise is taken to hold at least this share of the power.
_LEAST_NOISE = 1e-3


class Channel(NamedTuple):
    """`samples` holds the band alone, about `mean`, with NaN in gaps. The rest is about the noise.

    `level` is the standard deviation of white noise as dense as the band's floor, and `local` is
    the same for each window, never below `level`.
    """

    samples: np.ndarray
    mean: float
    level: float
    local: np.ndarray


def condition(signal: np.ndarray, grid: Grid) -> Channel:
    """`signal` is `(M,)`, with at least one sample that is not NaN."""
    missing = np.isnan(signal)
    mean = float(np.nanmean(signal, dtype=float))
    centred = signal.astype(float) - mean
    size = float(np.nanmax(np.abs(centred)))
    if size <= 4 * np.finfo(float).eps * abs(mean):
        return Channel(0 * centred, mean, 1.0, np.ones(grid.windows(len(signal))))

    margin = round(min(4 * grid.period, 4 * len(signal)))
    inner = slice(margin, margin + len(signal))
    extended = _filled(np.pad(centred / size, margin, constant_values=np.nan), inner, grid)
    passed = _band_passed(extended, grid)
    level, local = _noise(passed[inner], missing, grid, 1)
    if len(grid.frequencies) < _FEWEST_FOR_NOISE:
        around = _noise(extended[inner], missing, grid, _FEWEST_FOR_NOISE)
        level, local = min((level, local), around, key=lambda estimate: estimate[0])
    inside = np.where(missing, np.nan, passed[inner])
    level = max(level, np.sqrt(_LEAST_NOISE * np.nanmean(inside**2)), 1e-12)
    return Channel(size * inside, mean, size * level, size * np.maximum(local, level))


def _band_passed(signal: np.ndarray, grid: Grid) -> np.ndarray:
    """The shown frequencies unchanged, with a roll-off to nothing across the guard frequencies."""
    low, high = grid.frequencies[[0, -1]]
    if low < grid.resolution / 2 and high > grid.fs / 2 - grid.resolution:
        return signal
    length = 1 << (len(signal) - 1).bit_length()
    hertz = np.fft.rfftfreq(length, 1 / grid.fs)
    outside = np.maximum(low - hertz, hertz - high) / grid.resolution
    gain = _fade((outside - 0.5) / (GUARD - 0.5))
    return np.fft.irfft(np.fft.rfft(signal, length) * gain, length)[: len(signal)]


def _fade(x: np.ndarray) -> np.ndarray:
    """Smoothly from 1 at x ≤ 0 to 0 at x ≥ 1."""
    return (1 + np.cos(np.pi * np.clip(x, 0, 1))) / 2


def _filled(signal: np.ndarray, inner: slice, grid: Grid) -> np.ndarray:
    """Gaps and margins continued from both sides by linear prediction.

    Only the filter and the noise estimate see these values. Zeros in their place would cut a strong
    tone off abruptly, and spread it over every frequency.
    """
    missing = np.isnan(signal)
    index, reach = np.arange(len(signal)), inner.start
    since = index - np.maximum.accumulate(np.where(missing, -len(signal), index))
    until = np.minimum.accumulate(np.where(missing, 2 * len(signal), index)[::-1])[::-1] - index
    share = _fade(since[missing] / (since[missing] + until[missing]))
    filled = np.where(missing, 0, signal)
    # Gaps blur the spectrum that the predictor comes from, less so each time they are filled.
    for _ in range(4 if missing[inner].any() else 1):
        weights = _predictor(filled[inner], grid)
        forward = _predicted(filled, since, weights, reach)[missing]
        backward = _predicted(filled[::-1], until[::-1], weights, reach)[::-1][missing]
        filled[missing] = share * forward + (1 - share) * backward
    return filled


def _predictor(signal: np.ndarray, grid: Grid) -> np.ndarray:
    """The Yule–Walker weights of the preceding samples, oldest first."""
    frame = _frame_length(8 * grid.period, len(signal))
    order = max(min(round(grid.period / 2), frame // 4, _LARGEST_ORDER), 1)
    spectrum = np.mean(_periodograms(signal, frame, 2 * frame), axis=0)
    covariance = np.fft.irfft(spectrum)[: order + 1]
    covariance[0] += 1e-10 * covariance[0] + 1e-100
    lags = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
    return np.linalg.solve(covariance[lags], covariance[1:])[::-1]


def _predicted(
    signal: np.ndarray, depth: np.ndarray, weights: np.ndarray, reach: int
) -> np.ndarray:
    """`signal` with each sample that is `depth` into a gap predicted, fading out by `reach`."""
    order = len(weights)
    padded = np.pad(signal, (order, 0))
    for i in np.flatnonzero((depth > 0) & (depth < reach)).tolist():
        padded[i + order] = weights @ padded[i : i + order]
    gaps = depth > 0
    padded[order:][gaps] *= _fade(depth[gaps] / reach)
    return padded[order:]


def _noise(
    signal: np.ndarray, missing: np.ndarray, grid: Grid, fewest: int
) -> tuple[float, np.ndarray]:
    """The median of a short-time spectrum in the band, or the `fewest` nearest frequencies.

    It is returned for the whole signal, and around each window.
    """
    frame = _frame_length(max(grid.period, 2 * _FEWEST_FOR_NOISE), len(signal))
    hertz = np.fft.rfftfreq(frame, 1 / grid.fs)
    outside = np.maximum(grid.frequencies[0] - hertz, hertz - grid.frequencies[-1])
    nearest = np.argsort(outside, kind="stable")[: max(np.count_nonzero(outside <= 0), fewest)]
    seen = np.average(_frames(~missing, frame), axis=1, weights=_taper(frame) ** 2)
    usable = (seen > 0) & (seen >= np.max(seen) / 2)
    # White noise has an exponential periodogram, whose median is ln 2 times its mean.
    power = _periodograms(signal, frame, frame)[usable][:, nearest] / seen[usable, None] / np.log(2)
    local = np.median(power, axis=1)
    # Stretches of digital silence say nothing about the noise elsewhere.
    live = power[local >= 1e-12 * np.max(local)]
    # Noise passes ten times its median once in a thousand, so what does is signal.
    floor = np.median(live[live <= 10 * np.median(live)])
    centres = np.flatnonzero(usable) * _hop(frame) + frame / 2
    windows = (np.arange(grid.windows(len(signal))) + 0.5) * grid.width
    return float(floor) ** 0.5, np.interp(windows, centres, local) ** 0.5


def _frame_length(wanted: float, samples: int) -> int:
    return max(round(min(wanted, samples)), 1)


def _hop(frame: int) -> int:
    return max(frame // 2, 1)


def _frames(signal: np.ndarray, frame: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(signal, frame)[:: _hop(frame)]


def _taper(frame: int) -> np.ndarray:
    """A Hann window with a sum of squares of 1."""
    taper = np.hanning(frame + 2)[1:-1]
    return taper / np.linalg.norm(taper)


def _periodograms(signal: np.ndarray, frame: int, length: int) -> np.ndarray:
    """One row for each frame. White noise has its variance as the mean of every entry."""
    return np.abs(np.fft.rfft(_frames(signal, frame) * _taper(frame), length)) ** 2
