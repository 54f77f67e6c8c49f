"""One channel made ready for a spectrogram: its gaps bridged, its noise measured, its band isolated."""

from typing import NamedTuple

import numpy as np

from jaxsmooth.recipes.spectrogram.grid import WIDE_GUARD, Grid

_LARGEST_ORDER = 256

# A narrow band may be all signal, so a window's noise is measured on at least this many frequencies.
_FEWEST_FOR_NOISE = 32

# A peak is told from the floor if it is narrower than this many frequencies.
_WIDEST_PEAK = 12

# Coefficients are constant within a window, which leaves a misfit even in a noiseless signal. So
# the noise is taken to hold at least this share of the power.
_LEAST_NOISE = 1e-3

# Frequencies whose floor is below this share of the highest are taken to be filtered out.
_STOPPED = 1e-4


class Bridged(NamedTuple):
    """A signal less its `mean`, continued through its `missing` samples and `margin` past each end."""

    values: np.ndarray
    missing: np.ndarray
    margin: int
    mean: float

    def filtered(self, grid: Grid, floor: "Floor | None" = None) -> "Bridged":
        """The band alone, rolling off across the guard frequencies; with a `floor`, in its units."""
        low, high = grid.frequencies[[0, -1]]
        if floor is None and low < grid.resolution / 2 and high > grid.fs / 2 - grid.resolution:
            return self
        length = 1 << (len(self.values) - 1).bit_length()
        hertz = np.fft.rfftfreq(length, 1 / grid.fs)
        outside = np.maximum(low - hertz, hertz - high) / grid.resolution
        gain = _fade((4 * outside / grid.guard - 1) / 3) / (1 if floor is None else floor.at(hertz))
        values = np.fft.irfft(np.fft.rfft(self.values, length) * gain, length)
        return self._replace(values=values[: len(self.values)])

    @property
    def inner(self) -> np.ndarray:
        return self.values[self.margin : self.margin + len(self.missing)]

    @property
    def samples(self) -> np.ndarray:
        """`(M,)`, with NaN in the gaps again."""
        return np.where(self.missing, np.nan, self.inner)


class Floor(NamedTuple):
    """The noise, as standard deviations of white noise that is as dense.

    Attributes:
        hertz, levels: at each frequency.
        level: their median, over the frequencies that were not filtered out.
        swell: `(N,)`, the factor by which each window's noise exceeds them; at least 1.
    """

    hertz: np.ndarray
    levels: np.ndarray
    level: float
    swell: np.ndarray

    def at(self, hertz: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(hertz, self.hertz, np.log(self.levels)))


def bridged(signal: np.ndarray, grid: Grid) -> Bridged:
    """`signal` is `(M,)`, with at least one sample that is not NaN."""
    mean, margin = float(np.nanmean(signal, dtype=float)), round(6 * min(grid.period, len(signal)))
    values = np.pad(signal.astype(float) - mean, margin, constant_values=np.nan)
    if (size := float(np.nanmax(np.abs(values)))) <= 4 * np.finfo(float).eps * abs(mean):
        values = np.zeros(len(values))
    else:
        values = size * _filled(values / size, slice(margin, margin + len(signal)), grid)
    return Bridged(values, np.isnan(signal), margin, mean)


def noise_floor(signal: Bridged, grid: Grid) -> Floor:
    """The median of a short-time spectrum over time, and then over neighbouring frequencies."""
    samples, windows = len(signal.missing), grid.windows(len(signal.missing))
    frame = _frame_length(max(grid.period, 2 * _FEWEST_FOR_NOISE), samples)
    hertz, size = np.fft.rfftfreq(frame, 1 / grid.fs), float(np.max(np.abs(signal.inner)))
    if not size:
        return Floor(hertz, np.ones(len(hertz)), 1.0, np.ones(windows))
    seen = np.average(_frames(~signal.missing, frame), axis=1, weights=_taper(frame) ** 2)
    usable = (seen > 0) & (seen >= np.max(seen) / 2)
    power = _periodograms(signal.inner / size, frame, frame)[usable] / seen[usable, None]
    # Stretches of digital silence say nothing about the noise elsewhere.
    loudness = np.median(power, axis=1)
    live = power[loudness >= 1e-12 * np.max(loudness)]
    # Noise has an exponential periodogram, whose median is ln 2 times its mean; χ²(1) where real.
    medians = np.median(live, axis=0) / np.where(hertz % (grid.fs / 2) > 0, np.log(2), 0.455)
    floor = np.median(_around(medians, _WIDEST_PEAK), axis=1)
    level = max(float(np.median(floor[floor >= _STOPPED * np.max(floor)])) ** 0.5, 1e-12)
    nearby = np.mean(_around(np.mean(live, axis=0), 2 * WIDE_GUARD), axis=1)
    floor = np.maximum(floor, np.maximum(_LEAST_NOISE * nearby, 1e-8 * np.max(nearby)) + 1e-24)
    floor = np.mean(_around(floor, 2), axis=1)

    outside = np.maximum(grid.frequencies[0] - hertz, hertz - grid.frequencies[-1])
    near = np.argsort(outside, kind="stable")[: max(np.sum(outside <= 0), _FEWEST_FOR_NOISE)]
    local = np.median(power[:, near] / floor[near], axis=1) / np.log(2)
    centres = np.flatnonzero(usable) * _hop(frame) + frame / 2
    swell = np.interp((np.arange(windows) + 0.5) * grid.width, centres, local)
    return Floor(hertz, size * floor**0.5, size * level, np.maximum(swell, 1) ** 0.5)


def least_level(samples: np.ndarray) -> float:
    """The lowest noise level that suits a fit to these samples."""
    return float(np.sqrt(_LEAST_NOISE * np.nanmean(samples**2)))


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    """Each value's neighbours. Repeating the ends lets a running median follow a slope to them."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, reach, "edge"), 2 * reach + 1)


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
    padded[order:][gaps] *= _fade(3 * depth[gaps] / reach - 2)
    return padded[order:]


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
