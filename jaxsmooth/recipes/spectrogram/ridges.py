"""A prior that lets each Fourier coefficient move where the signal has a rhythm, and nowhere else.

The papers' penalty gives a frequency one step variance for the whole recording, which is too small
during a burst and too large around it. Here the variances are read from short-time spectra of
several lengths. Their peaks only say where and how fast the coefficients may change; the values
come from the fit, so they are neither blurred by those frames nor shrunk by a threshold.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.ndimage import maximum_filter1d

from jaxsmooth.recipes.spectrogram.grid import WIDE_GUARD, Grid
from jaxsmooth.recipes.spectrogram.models import NOISE_AVERAGING
from jaxsmooth.recipes.spectrogram.signal import Bridged
from jaxsmooth.recipes.spectrogram.walks import Walks

# The frames' lengths in periods, shortest first.
_LENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0)
# A peak is this many times the noise's mean power, which the noise reaches once in 20,000.
_PEAK = 10.0
# It must also stand above the side lobes of its neighbours, which have this share of their power.
_SIDE_LOBES = 1e-3
# A peak lasts if the frames before and after have this share of its amplitude.
_LASTING = 0.7
# Frames blur a change, so the square of one that stands above the noise counts this many times.
_BLUR = 3.0
_ENTRIES_AT_ONCE = 2**20


class _Ridges(NamedTuple):
    """`(N, F)` arrays that are zero off the ridges.

    Attributes:
        strength: the power over the noise's in a frame. The length that suits best has the most.
        size, change: a coefficient's square, and the variance of its step from window to window.
    """

    strength: np.ndarray
    size: np.ndarray
    change: np.ndarray


def adapted_walks(white: Bridged, swell: np.ndarray, grid: Grid, dtype: DTypeLike) -> Walks:
    """Random walks along the ridges, and a faint, slow background elsewhere.

    The noise of `white` has the standard deviation `swell`, `(N,)`, at every frequency.
    """
    samples, found = len(white.missing), _best_ridges(white, swell, grid)
    span = min(NOISE_AVERAGING * grid.period, max(samples, grid.period))
    faint, memory = 2 / span, np.exp(-grid.width / span)
    on = found.strength > 0
    goes_on = np.diff(on, axis=0, prepend=~on[:1]) == 0
    transition = np.where(on, 1, memory).astype(dtype) * goes_on
    steps = np.where(goes_on, found.change, found.size / 2 + found.change).astype(dtype)
    steps += np.where(goes_on, faint * (1 - memory**2), faint).astype(dtype)
    return Walks(transition, steps)


def _best_ridges(white: Bridged, swell: np.ndarray, grid: Grid) -> _Ridges:
    """A long frame spreads a brief event into a halo of peaks. Those do not last, and are dropped."""
    hops = [max(round(min(n * grid.period, len(white.missing)) / 4), 1) for n in _LENGTHS]
    views = [_ridges(white, swell, grid, hop) for hop in hops]
    # It also sees a change long before and after. A shorter frame knows when all is calm.
    calm = np.full_like(views[0][2], np.inf)
    for strength, _, change, _ in views:
        calm = np.where(strength > 4 * _PEAK, np.minimum(change, calm, out=change), calm)
    best, source = _strongest(views, grid)
    for index, (view, hop) in enumerate(zip(views, hops, strict=True)):
        briefer = best.strength * (source < index)
        events = maximum_filter1d(briefer, 2 * (2 * hop // grid.width) + 1, axis=0)
        view[0] *= (view[3] > 0) | (view[0] > _nearby(events, grid, WIDE_GUARD))
    return _strongest(views, grid)[0]


def _strongest(views: list[np.ndarray], grid: Grid) -> tuple[_Ridges, np.ndarray]:
    """A rhythm shows at every length, at much the same frequency: its best view, and which that is."""
    found, source = np.zeros_like(views[0][:3]), np.zeros(views[0].shape[1:], np.int8)
    for index in reversed(range(len(views))):
        wins = views[index][0] > _nearby(found[0], grid, max(1.5 / _LENGTHS[index], 1.0))
        found *= ~_nearby(wins, grid, 1.0)
        found[:, wins], source[wins] = views[index][:3, wins], index
    return _Ridges(*found), source


def _nearby(values: np.ndarray, grid: Grid, reach: float) -> np.ndarray:
    """The largest value within `reach` resolutions of each frequency."""
    most, hertz = values.copy(), grid.fitted
    for shift in range(1, min(int(reach) + 1, len(hertz))):
        close = hertz[shift:] - hertz[:-shift] < 1.01 * reach * grid.resolution
        np.maximum(most[:, shift:], values[:, :-shift] * close, out=most[:, shift:])
        np.maximum(most[:, :-shift], values[:, shift:] * close, out=most[:, :-shift])
    return most


def _ridges(white: Bridged, swell: np.ndarray, grid: Grid, hop: int) -> np.ndarray:
    """The arrays of `_Ridges`, and whether each peak lasts, from Hann frames of four hops.

    Each peak goes to the fitted frequency that is nearest to it.
    """
    frame, count = 4 * hop, len(white.missing) // hop + 2
    length = 1 << int(np.ceil(np.log2(max(1.5 * frame, min(grid.period, 8 * frame)))))
    taper = np.hanning(frame + 2)[1:-1].astype(np.float32)
    taper *= 2 / np.sum(taper)
    centres, middles = hop * np.arange(count), (np.arange(len(swell)) + 0.5) * grid.width
    noise = np.sum(taper**2) * np.interp(centres, middles, swell**2)
    # There is one more frame on each side, for the changes.
    padded = np.pad(white.values.astype(np.float32), 2 * frame)[white.margin + frame + hop :]
    frames = np.lib.stride_tricks.sliding_window_view(padded, frame)[::hop][: count + 2]

    cycles, found = np.array(grid.cycles), np.zeros((4, count, len(grid.fitted)), np.float32)
    for first in range(0, count, some := max(_ENTRIES_AT_ONCE // length, 1)):
        spectra = np.fft.rfft(frames[first : first + some + 2] * taper, length)
        power = np.abs(spectra[1:-1]) ** 2
        lobes = _SIDE_LOBES * maximum_filter1d(power, 2 * round(5 * length / frame) + 1)
        rows, bins, places = _peaks(power, _PEAK * noise[first : first + some, None] + lobes)
        nearest = np.searchsorted((cycles[1:] + cycles[:-1]) / 2, places / length)
        close = np.abs(cycles[nearest] - places / length) * grid.period < WIDE_GUARD - 1
        ranked = np.flatnonzero(close)[np.argsort(power[rows, bins][close])]  # the last one stays
        rows, bins, nearest = rows[ranked], bins[ranked], nearest[ranked]
        before, now, after = (spectra[rows + k, bins] for k in range(3))
        turn, size = np.exp(2j * np.pi * cycles[nearest] * hop), power[rows, bins]
        moves = np.maximum(np.abs(now - before * turn), np.abs(after - now * turn)) ** 2
        moves += (_BLUR - 1) * np.maximum(moves - 5 * noise[first + rows], 0)
        change = moves * max(grid.width / hop, (grid.width / hop) ** 2) / 2
        lasts = np.minimum(np.abs(before), np.abs(after)) > _LASTING * np.abs(now)
        found[:, first + rows, nearest] = size / noise[first + rows], size, change, lasts
    return found[:, np.minimum(np.rint(middles / hop).astype(int), count - 1)]


def _peaks(power: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and bins of each row's maxima above `least`, and their places between the bins."""
    padded = np.pad(power, ((0, 0), (1, 1)), "reflect")
    rows, bins = np.nonzero((power > least) & (power >= padded[:, :-2]) & (power > padded[:, 2:]))
    # The first and last bins are real, and noise goes twice as high there.
    kept = (bins % (power.shape[1] - 1) > 0) | (power[rows, bins] > 2 * least[rows, bins])
    rows, bins = rows[kept], bins[kept]
    left, top, right = (np.log(padded[rows, bins + k].astype(float) + 1e-30) for k in range(3))
    return rows, bins, bins + (right - left) / (2 * (2 * top - left - right))
