"""The one place that imports matplotlib, and only when something is drawn."""

from typing import Any

Axes = Any


def axes(ax: Axes | None, size: tuple[float, float] = (8.0, 3.5)) -> Axes:
    """`ax`, or the axes of a new figure of `size` inches."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Drawing needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]
