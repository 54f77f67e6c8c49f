"""Estimates beside their data: states, trends and tracks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmooth.plot.axes import Axes, axes

_DATA = {"linestyle": "none", "marker": ".", "color": "0.62", "zorder": 1}


def states(
    solution: Any,
    y: Any = None,
    ax: Axes | None = None,
    *,
    times: Any = None,
    band: Any = None,
    components: int | Sequence[int] | None = None,
    xlabel: str | None = None,
    ylabel: str = "state",
) -> Axes:
    """Draw a `Solution`'s states against time, over the data `y`, `(N,)` or `(N, P)`.

    `band` is the result of `uncertainty`, drawn as a 95% interval, or a pair `(lower, upper)` of
    `(N, K)` arrays. `components` picks the states to draw, and `times` is `(N,)`.
    """
    values = np.asarray(solution.states)
    if values.ndim != 2:
        raise ValueError(f"Draw one trial at a time: the states have shape {values.shape}.")
    ax, x = axes(ax), np.arange(len(values)) if times is None else np.asarray(times)
    if y is not None:
        _draw_data(ax, x, y)
    limits = band.interval(0.95) if hasattr(band, "interval") else band
    picked = range(values.shape[1]) if components is None else np.atleast_1d(components)
    for i, k in enumerate(picked):
        label = "estimate" if len(picked) == 1 else f"state {k}"
        (line,) = ax.plot(x, values[:, k], label=label if len(picked) <= 8 else None)
        if limits is not None:
            lower, upper = (np.reshape(limit, values.shape)[:, k] for limit in limits)
            name = None if i else "band" if limits is band else "95% band"
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=name)
    return _finish(ax, xlabel or ("step" if times is None else "time"), ylabel)


def trend(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the result of `trend_filter`. A pandas index and name label the axes."""
    ax, fit = axes(ax), result.trend
    times = (
        [t.to_timestamp() if hasattr(t, "to_timestamp") else t for t in result.times]
        if result.times.dtype == object
        else result.times
    )
    _draw_data(ax, times, result.y)
    names = getattr(fit, "columns", range(np.shape(fit)[-1])) if np.ndim(fit) == 2 else ["trend"]
    style = "steps-mid" if result.order == 0 else "default"
    for name, column in zip(names, np.reshape(np.asarray(fit), (len(times), -1)).T, strict=True):
        ax.plot(times, column, drawstyle=style, lw=2, label=str(name))
    xlabel = getattr(getattr(fit, "index", None), "name", None) or "time"
    return _finish(
        ax, xlabel, (getattr(fit, "name", None) if np.ndim(fit) == 1 else None) or "value"
    )


def track(result: Any, ax: Axes | None = None, *, unit: str = "") -> Axes:
    """Draw the result of `track`: a map of its first two axes, or its one axis against time.

    `unit`, such as "km", goes in the axis labels.
    """
    suffix, ranked = f" ({unit})" if unit else "", np.argsort(result.times, kind="stable")
    fixes = np.reshape(result.fixes, (len(result.fixes), -1))
    path = np.reshape(result.positions, (len(ranked), -1))[ranked]
    if fixes.shape[1] == 1:
        ax, labels = axes(ax), ("time", f"position{suffix}")
        seen, line = (result.fix_times, fixes[:, 0]), (result.times[ranked], path[:, 0])
    else:
        ax, labels = axes(ax, (6.0, 5.5)), (f"x{suffix}", f"y{suffix}")
        seen, line = (fixes[:, 0], fixes[:, 1]), (path[:, 0], path[:, 1])
        ax.set_aspect("equal", adjustable="datalim")
    ax.plot(*(a[~result.outliers] for a in seen), label="fixes", markersize=4, **_DATA)
    if result.outliers.any():
        ax.plot(*(a[result.outliers] for a in seen), "x", color="C3", ms=4, label="outliers")
    ax.plot(*line, color="C0", label="track")
    return _finish(ax, *labels)


def _draw_data(ax: Axes, x: Any, y: Any) -> None:
    data: np.ndarray = np.ma.filled(np.ma.asarray(y, float), np.nan)
    lines = ax.plot(x, data, markersize=5 if len(data) < 500 else 2, **_DATA)
    lines[0].set_label("data")


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        # The search for the emptiest corner is slow on long series.
        crowded = sum(len(line.get_xdata()) for line in ax.lines) > 50_000
        ax.legend(loc="upper right" if crowded else "best")
    return ax
