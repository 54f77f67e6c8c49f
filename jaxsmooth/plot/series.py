"""Estimates beside their data: states, trends and tracks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsmooth.plot.axes import Axes, axes

_MOST_KNOTS = 50
_DATA = {"linestyle": "none", "marker": ".", "color": "0.62", "zorder": 1}


def states(
    solution: Any,
    y: Any = None,
    ax: Axes | None = None,
    *,
    times: Any = None,
    band: Any = None,
    components: int | Sequence[int] | None = None,
    likelihood: Any = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """Draw a `Solution`'s states against time, over the data.

    Args:
        solution: a `Solution`, or any result with `(N, K)` states.
        y: `(N,)` or `(N, P)` data. A pandas index and name label the axes.
        ax: the axes to draw on; by default those of a new figure.
        times: `(N,)`.
        band: the result of `uncertainty`, drawn as a 95% interval, or a pair `(lower, upper)` of
            arrays shaped like what is drawn.
        components: which states, or with `likelihood` which channels, to draw.
        likelihood: the model's. Its mean is then drawn, in the data's units, and not the states.
            Pass it when the state is a log rate, log odds, or more than the data's level.
        xlabel, ylabel: the labels, with their units.
    """
    if isinstance(y, Mapping):
        raise TypeError(f"Draw one measure at a time: pass y[key], for a key of {list(y)}.")
    values = np.asarray(solution.states)
    if values.ndim != 2:
        raise ValueError(f"Draw one trial at a time: the states have shape {values.shape}.")
    limits = _limits(band, likelihood)
    if likelihood is not None:
        values = np.asarray(likelihood.mean(values))
    if times is None and hasattr(y, "to_numpy") and y.index.nlevels == 1:
        times = y.index
    x = np.arange(len(values)) if times is None else _as_times(times)
    if x.shape != values.shape[:1]:
        raise ValueError(f"times must have shape {values.shape[:1]}, but has {x.shape}.")
    if y is not None and len(y) != len(values):
        raise ValueError(f"y has shape {np.shape(y)}, but the states have {len(values)} steps.")

    ax, kind = axes(ax), "state" if likelihood is None else "channel"
    if y is not None:
        _draw_data(ax, x, y)
    picked = range(values.shape[1]) if components is None else np.atleast_1d(components)
    for i, k in enumerate(picked):
        label = "estimate" if len(picked) == 1 else f"{kind} {k}"
        (line,) = ax.plot(x, values[:, k], label=label if len(picked) <= 8 else None)
        if limits is not None:
            lower, upper = (np.reshape(limit, values.shape)[:, k] for limit in limits)
            name = None if i else "band" if limits is band else "95% band"
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=name)
    xlabel = xlabel or _name(times) or ("step" if times is None else "time")
    return _finish(ax, xlabel, ylabel or _name(y) or ("state" if likelihood is None else "data"))


def _limits(band: Any, likelihood: Any) -> Any:
    if not hasattr(band, "interval"):
        return band
    if likelihood is None:
        return band.interval(0.95)
    if not hasattr(band, "_mean_interval"):
        raise TypeError("With likelihood, band must be the result of uncertainty, or a pair.")
    return band._mean_interval(likelihood, 0.95)


def _name(labelled: Any) -> Any:
    """The name of a pandas Series or Index."""
    return getattr(labelled, "name", None) if np.ndim(labelled) == 1 else None


def _as_times(times: Any) -> np.ndarray:
    """What matplotlib can put on an axis; it does not take pandas periods."""
    labels = np.asarray(times)
    if labels.size and hasattr(labels.flat[0], "to_timestamp"):
        return np.array([period.to_timestamp() for period in labels])
    return labels


def trend(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the result of `trend_filter`. A pandas index and name label the axes."""
    ax, fit, times = axes(ax), result.trend, _as_times(result.times)
    _draw_data(ax, times, result.y)
    names = getattr(fit, "columns", range(np.shape(fit)[-1])) if np.ndim(fit) == 2 else ["trend"]
    style = "steps-mid" if result.order == 0 else "default"
    for name, column in zip(names, np.reshape(np.asarray(fit), (len(times), -1)).T, strict=True):
        ax.plot(times, column, drawstyle=style, lw=2, label=str(name))
    if np.ndim(fit) == 1 and result.order and 0 < len(knots := result.knots) <= _MOST_KNOTS:
        ax.plot(times[knots], np.asarray(fit)[knots], "o", color="C1", markersize=4, label="knots")
    return _finish(ax, _name(getattr(fit, "index", None)) or "time", _name(fit) or "value")


def track(result: Any, ax: Axes | None = None, *, unit: str = "") -> Axes:
    """Draw the result of `track`: a map of its first two axes, or its one axis against time.

    `unit`, such as "km", goes in the axis labels, as do the names of pandas columns.
    """
    suffix, ranked = f" ({unit})" if unit else "", np.argsort(result.times, kind="stable")
    fixes = np.reshape(np.asarray(result.fixes), (len(result.fixes), -1))
    path = np.reshape(np.asarray(result.positions), (len(ranked), -1))[ranked]
    if fixes.shape[1] == 1:
        ax, labels = axes(ax), ("time", f"{_name(result.fixes) or 'position'}{suffix}")
        seen, line = (result.fix_times, fixes[:, 0]), (result.times[ranked], path[:, 0])
    else:
        names = getattr(result.fixes, "columns", "xy")
        ax, labels = axes(ax, (6.0, 5.5)), (f"{names[0]}{suffix}", f"{names[1]}{suffix}")
        seen, line = (fixes[:, 0], fixes[:, 1]), (path[:, 0], path[:, 1])
        ax.set_aspect("equal", adjustable="datalim")
    ax.plot(*(a[~result.outliers] for a in seen), label="fixes", markersize=4, **_DATA)
    if result.outliers.any():
        ax.plot(*(a[result.outliers] for a in seen), "x", color="C3", ms=4, label="outliers")
    ax.plot(*line, color="C0", label="track")
    return _finish(ax, *labels)


def _draw_data(ax: Axes, x: Any, y: Any) -> None:
    y = y.to_numpy(float, na_value=np.nan) if hasattr(y, "to_numpy") else y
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
