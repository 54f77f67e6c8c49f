"""How a solve went."""

from typing import Any

import numpy as np

from jaxsmooth.plot.axes import Axes, axes


def convergence(solution: Any, ax: Axes | None = None) -> Axes:
    """Draw the relative errors at each iteration of a solver that was given `history=True`."""
    if solution.history is None:
        raise ValueError(
            "This solution has no history. Solve with ADMM(history=True) "
            "or InteriorPoint(history=True)."
        )
    if np.ndim(solution.iterations):
        raise ValueError("Draw one trial at a time: this solution holds several.")
    ax, count = axes(ax, (6.0, 3.5)), int(solution.iterations)
    for name in ("gap", "dual_residual", "primal_residual"):
        errors = np.asarray(getattr(solution.history, name))[:count]
        if np.any(errors > 0):
            shown = np.where(errors > 0, errors, np.nan)
            ax.semilogy(np.arange(1, count + 1), shown, ".-", ms=3, label=name.replace("_", " "))
    ax.set(xlabel="iteration", ylabel="relative error")
    ax.locator_params(axis="x", integer=True)
    if ax.lines:
        ax.legend()
    return ax
