"""Pictures of spectrograms."""

from typing import Any

import numpy as np

from jaxsmooth.core.arguments import check_positive
from jaxsmooth.plot.axes import Axes, axes

# More columns than this cannot be seen, and take long to draw.
_MOST_COLUMNS = 4000


def spectrogram(
    result: Any, ax: Axes | None = None, *, channel: Any = None, range_db: float = 50.0
) -> Axes:
    """The power of a `Spectrogram` in dB, over time and frequency, with a colour bar.

    Args:
        result: what `jaxsmooth.spectrogram` returned.
        ax: the axes to draw on; by default those of a new figure.
        channel: which one to draw, if there are several: its position, or its column's name.
        range_db: how far the colours reach below the peak, or below ten times the noise if that
            is more. If most of the picture would be empty, its top is left out of view;
            `ax.set_ylim` brings it back.
    """
    power = np.asarray(result.power)
    check_positive(range_db, "range_db", "dB")
    channels = power.reshape(-1, *power.shape[-2:])
    index = channel_index(channel, result.channels)
    power = channels[index]

    windows = power.shape[1]
    bounds = np.append(np.arange(0, windows, -(-windows // _MOST_COLUMNS)), windows)
    power = np.add.reduceat(power, bounds[:-1], axis=1, dtype=float) / np.diff(bounds)
    peak = np.max(power, where=np.isfinite(power), initial=0) or 1.0
    top = 10 * np.log10(peak)
    decibels = 10 * np.log10(np.maximum(power, peak * 10 ** (-range_db / 10)))

    ax = axes(ax)
    times = np.minimum(bounds * result.window, result.duration)
    edges = _edges(np.asarray(result.frequencies), result.resolution)
    # Full colour takes ten times the noise's power in a Hann STFT, so that a faint rest looks faint.
    noise = np.median(np.reshape(result.noise, (windows, -1))[:, index])
    period = len(result.reconstruction) / result.duration / result.resolution
    full = 10 * np.log10(max(peak, 10 * 3 * noise**2 / period))
    mesh = ax.pcolormesh(
        times, edges, decibels, vmin=full - range_db, vmax=full, cmap="magma", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="power (dB re 1 unit²)")
    since = "" if result.start is None else f" from {result.start}".replace("T", " ").split(".")[0]
    ax.set(xlabel=f"time (s){since}", ylabel="frequency (Hz)")
    if not power.any():
        ax.text(0.5, 0.5, "no power", color="white", ha="center", transform=ax.transAxes)
    highest = np.max(np.flatnonzero(np.any(decibels > top - 0.9 * range_db, axis=1)), initial=0)
    if (rows := highest + highest // 10 + 3) < 0.4 * len(edges) and power.any():
        ax.set_ylim(top=edges[rows])
    if len(channels) > 1:
        ax.set_title(f"channel {result.channels[index]}")
    return ax


def channel_index(channel: Any, names: tuple[Any, ...]) -> int:
    if channel is None and len(names) > 1:
        raise ValueError(f"The result has {len(names)} channels; choose one with channel=.")
    if channel in names:
        return names.index(channel)
    if channel is None or channel in range(-len(names), len(names)):
        return int(channel or 0)
    named = "" if names == tuple(range(len(names))) else f" or one of {list(names)}"
    raise ValueError(f"channel must be below {len(names)}{named}, but got {channel!r}.")


def _edges(centres: np.ndarray, resolution: float) -> np.ndarray:
    ends = centres[[0, -1]] + np.array([-resolution, resolution]) / 2
    return np.concatenate([ends[:1], (centres[1:] + centres[:-1]) / 2, ends[1:]])
