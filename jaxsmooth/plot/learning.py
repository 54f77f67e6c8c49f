"""Learning curves and the goodness of fit of their spike models."""

from typing import Any

import numpy as np

from jaxsmooth.plot.axes import Axes, axes


def learning_curve(
    result: Any, ax: Axes | None = None, *, measure: str | None = None, unit: str = ""
) -> Axes:
    """Draw one measure of a `LearningCurve` with its fit, and return the axes.

    `measure` is "correct", "reaction_times" or "spikes"; by default the first that was given.
    `unit`, such as "s", is that of the reaction times, or of the spikes' `dt`, for the label.
    """
    measure = next(iter(result.measures)) if measure is None else measure
    if measure not in result.measures:
        raise ValueError(f"measure must be one of {list(result.measures)}, but got {measure!r}.")
    ax, data = axes(ax), np.asarray(result.measures[measure], float)
    # An index with no name is often only the row numbers of some larger table.
    name, dots = result._labels.index_name, {"color": "0.55", "markersize": 3}
    trials = result.trials if name or result.trials.dtype.kind == "M" else np.arange(len(data))
    if measure == "correct":
        ax.plot(trials, data, "|", color="0.35", markersize=6, label="responses")
        (line,) = ax.plot(trials, result.probability, label="estimate")
        style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(
            trials, result.lower, result.upper, label=f"{result.level:.0%} band", **style
        )
        ax.axhline(result.chance, color="0.4", linestyle=":", label="chance")
        if result.learning_trial is not None:
            at = trials[result.learning_trial]
            label = "learned" if trials.dtype.kind in "MO" else f"learned at {at}"
            ax.vlines(at, 0, 1, color="C1", linestyle="--", label=label)
        ax.set(ylim=(-0.04, 1.3), yticks=np.linspace(0, 1, 5), ylabel="probability correct")
    elif measure == "reaction_times":
        ax.plot(trials, data, "o", label="measured", **dots)
        ax.plot(trials, result.reaction_times, label="fitted median")
        ax.set_ylabel(f"reaction time ({unit})" if unit else "reaction time")
    else:
        counts = np.ma.masked_invalid(data.reshape(len(data), -1)).mean(axis=1).filled(np.nan)
        ax.plot(
            trials, counts / result.model.likelihood["spikes"].dt, "o", label="measured", **dots
        )
        ax.plot(trials, result.rate, label="fitted")
        ax.set_ylabel(f"firing rate (spikes/{unit or 's'})")
    ax.set_xlabel(str(name or "trial"))
    above = {"loc": "upper center", "ncols": 3, "frameon": False} if measure == "correct" else {}
    ax.legend(fontsize="small", columnspacing=0.8, handlelength=1.2, handletextpad=0.4, **above)
    return ax


def ks(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the KS plot of a `LearningCurve` or of its `ks`, and return the axes.

    If the spike model is right, the curve stays within the dashed bounds 95% of the time.
    """
    test = getattr(result, "ks", result)
    if test is None:
        raise ValueError("This learning curve has no spikes, so there is no KS plot.")
    ax, count = axes(ax, (4.0, 4.0)), len(test.rescaled)
    ax.plot((np.arange(count) + 0.5) / count, test.rescaled, label=f"p = {test.p_value:.2g}")
    for shift, label in ((1.36 / count**0.5, "95% bounds"), (-1.36 / count**0.5, None)):
        ax.plot([0, 1], [shift, 1 + shift], "--", color="0.5", linewidth=1, label=label)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="uniform quantile", ylabel="rescaled interval")
    ax.legend(fontsize="small", loc="upper left")
    return ax
