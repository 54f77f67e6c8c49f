"""Pictures of spectrograms."""

from typing import Any

import numpy as np

from jaxsmooth.plot.axes import Axes, axes

# More columns than this cannot be seen, and take long to draw.
_MOST_COLUMNS = 4000


def spectrogram(
    result: Any, ax: Axes | None = None, *, channel: int | None = None, range_db: float = 50.0
) -> Axes:
    """The power of a `Spectrogram` in dB, over time and frequency, with a colour bar.

    Args:
        result: what `jaxsmooth.spectrogram` returned.
        ax: the axes to draw on; by default those of a new figure.
        channel: which one to draw, if there are several.
        range_db: how far below the peak the colours reach.
    """
    power = np.asarray(result.power)
    channels = power.reshape(-1, *power.shape[-2:])
    if channel is None and len(channels) > 1:
        raise ValueError(f"The result has {len(channels)} channels; choose one with channel=.")
    if not -len(channels) <= (channel or 0) < len(channels):
        raise ValueError(f"channel must be below {len(channels)}, but got {channel}.")
    if not 0 < range_db < np.inf:
        raise ValueError(f"range_db must be finite and above 0, but got {range_db}.")
    power = channels[channel or 0]

    windows = power.shape[1]
    bounds = np.append(np.arange(0, windows, -(-windows // _MOST_COLUMNS)), windows)
    power = np.add.reduceat(power, bounds[:-1], axis=1, dtype=float) / np.diff(bounds)
    peak = np.max(power, where=np.isfinite(power), initial=0) or 1.0
    top = 10 * np.log10(peak)
    decibels = 10 * np.log10(np.maximum(power, peak * 10 ** (-range_db / 10)))

    ax = axes(ax)
    times = np.minimum(bounds * result.window, result.duration)
    edges = _edges(np.asarray(result.frequencies), result.resolution)
    mesh = ax.pcolormesh(
        times, edges, decibels, vmin=top - range_db, vmax=top, cmap="magma", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Power (dB re 1 unit²)")
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    return ax


def _edges(centres: np.ndarray, resolution: float) -> np.ndarray:
    ends = centres[[0, -1]] + np.array([-resolution, resolution]) / 2
    return np.concatenate([ends[:1], (centres[1:] + centres[:-1]) / 2, ends[1:]])
