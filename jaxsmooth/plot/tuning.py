"""The course of `tune` or `fit`."""

from typing import Any

import numpy as np

from jaxsmooth.plot.axes import Axes, axes


def tuning(result: Any, ax: Axes | None = None) -> Axes:
    """The loss at each point that `tune` or `fit` tried, with the best one marked.

    With one scalar value the loss is drawn against that value, and otherwise against the step.
    """
    history, ax = result.history, axes(ax, (6.0, 3.5))
    loss = np.where(np.isfinite(history.loss), history.loss, np.nan)
    (name, tried), *others = history.values.items()
    if others or tried.ndim > 1:
        x = np.arange(len(loss))
        ax.step(x, np.fmin.accumulate(loss), where="post", color="C0", label="best so far")
        ax.set_xlabel("step")
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        x, order = tried, np.argsort(tried)
        ax.plot(x[order], loss[order], color="C0", linewidth=1)
        ax.set(xlabel=name, xscale="log" if 0 < 10 * x.min() < x.max() else "linear")
    ax.plot(x, loss, "o", color="C0", markersize=3, label="tried")
    if not np.all(np.isnan(loss)):
        best = np.nanargmin(loss)
        ax.plot(x[0], loss[0], "s", color="0.3", fillstyle="none", markersize=8, label="start")
        ax.plot(x[best], loss[best], "*", color="C1", markersize=12, label="best")
        if 0 < 10 * loss[best] < np.nanmax(loss):
            ax.set_yscale("log")
    ax.set_ylabel("loss")
    ax.legend()
    return ax
