"""Trend filtering (Kim et al., ℓ1 Trend Filtering)."""

import contextlib
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.batch.smoothing import smooth_batch
from jaxsmooth.core.labels import labels_of
from jaxsmooth.core.pytree import describe, is_traced, pytree, static
from jaxsmooth.core.tables import as_array
from jaxsmooth.core.times import read_times
from jaxsmooth.plot import series as drawing
from jaxsmooth.plot.axes import Axes
from jaxsmooth.recipes.trend.model import Settings, trend_model
from jaxsmooth.recipes.trend.tuning import chosen_beta
from jaxsmooth.smoothing import smooth
from jaxsmooth.solvers.options import Solver


@pytree
class Trend:
    """What `trend_filter` returns. `numpy.asarray` of it is the trend.

    For several columns, `beta` is `(P,)`, and `knots`, `model` and `solution` hold one for each.

    Attributes:
        trend: shaped like the data; a pandas Series or DataFrame if they were.
        beta: the weight given, or the one that was chosen.
        model: the `Model`. Its state is the trend, then its differences up to `order`.
        solution: the `Solution` of that model.
        y, times: the data, and their times (the index, or 0 … N − 1, if none were given).
    """

    trend: Any
    beta: Any
    model: Any
    solution: Any
    y: Any
    times: Any
    order: int = static()

    @property
    def knots(self) -> Any:
        """The positions at which the trend jumps (order 0), bends (order 1), and so on."""
        if np.ndim(self.trend) == 2:
            return [self._knots(self.solution[i]) for i in range(np.shape(self.trend)[1])]
        return self._knots(self.solution)

    @property
    def converged(self) -> Any:
        """Whether the solver converged; `(P,)` for several columns."""
        return self.solution.converged

    def _knots(self, solution: Any) -> np.ndarray:
        return np.flatnonzero(np.asarray(solution.innovations)) + self.order // 2

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the data and the trend."""
        return drawing.trend(self, ax)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.trend, dtype, copy=copy)

    def __repr__(self) -> str:
        text = f"Trend(shape={np.shape(self.trend)}, order={self.order}, beta={describe(self.beta)}"
        if is_traced(self.solution) or np.ndim(self.trend) != 1:
            return text + ")"
        return f"{text}, knots={len(self.knots)}, converged={bool(self.converged)})"


def trend_filter(
    y: Any,
    beta: Any = None,
    *,
    order: int = 1,
    times: Any = None,
    robust: Any = False,
    timescale: int | None = None,
    solver: Solver | None = None,
    progress: bool | None = None,
) -> Trend:
    """The piecewise polynomial x that minimises ½‖y − x‖² + β ‖D x‖₁, with D of order `order` + 1.

    High orders are too stiff for float32, so it computes in float64 whatever JAX's setting, and
    returns NumPy or pandas values. Under `jit` or `grad` it keeps the dtype, and needs a `beta`.

    Args:
        y: `(N,)`, or `(N, P)` for P separate series. NaN is missing, and is interpolated.
        beta: larger values give fewer knots. `None` cross-validates it, or uses `timescale`.
        order: 0 for steps (total variation), 1 for straight lines, 2 or 3 for splines.
        times: `(N,)` increasing numbers or dates, for uneven spacing; D then takes divided
            differences. Dates are measured in their median spacing. An index is used only if
            passed here.
        robust: `True` replaces the squares by Huber's loss, at 1.345 times the estimated noise.
            Any penalty of the residuals, in the units of `y`, may be given instead.
        timescale: in place of `beta`, the number of points below which a feature counts as noise.
            With neither, data that move like a random walk get 2∛N. 1 always cross-validates.
        solver: as for `smooth`.
        progress: whether tuning shows a bar; by default, in a terminal or notebook.

    >>> import jaxsmooth as js
    >>> js.trend_filter([0, 0, 0, 2, 2, 2], 0.3, order=0).knots.tolist()
    [3]
    """
    if not isinstance(order, numbers.Integral) or not 0 <= int(order) <= 3:
        raise ValueError(f"order must be 0, 1, 2 or 3, but got {order!r}.")
    data = as_array(y)
    if data.ndim not in (1, 2) or not data.size:
        raise ValueError(f"y must have shape (N,) or (N, P) with N ≥ 1, but has {data.shape}.")
    if timescale is not None and beta is not None:
        raise ValueError("Give either beta or timescale, which sets it, but not both.")
    labels, spacing = _spacing(times, y, len(data))
    traced = is_traced((data, beta, robust, solver))
    if traced and (beta is None or robust is True or data.ndim == 2):
        raise ValueError(
            "Under jit, vmap or grad, give trend_filter one series, a beta, "
            "and any robust loss as a penalty."
        )
    columns = [data] if traced else list(np.asarray(data, float).reshape(len(data), -1).T)
    if not traced and (fewest := min(int(np.sum(~np.isnan(c))) for c in columns)) <= order:
        raise ValueError(
            f"A trend of order {order} needs {order + 1} observed values, but y, of shape "
            f"{data.shape}, has {fewest} in a column. Time is the leading axis."
        )
    if data.ndim == 2 and times is None and data.shape[1] >= max(50, 10 * len(data)):
        warnings.warn(
            f"y has shape {data.shape}: {data.shape[1]} series of {len(data)} points. Time is the "
            "leading axis: transpose it, or pass times if the shape is meant.",
            RuntimeWarning,
            stacklevel=2,
        )
    if beta is not None and np.shape(beta) not in ((), data.shape[1:]):
        raise ValueError(
            f"beta must be a scalar, or one for each column, but has shape {np.shape(beta)}."
        )

    with contextlib.nullcontext() if traced else jax.enable_x64(True):
        settings = Settings(int(order), spacing, robust)
        if beta is None:
            weights = [chosen_beta(c, settings, timescale, solver, progress) for c in columns]
        else:
            weights = [beta[i] if np.ndim(beta) else beta for i in range(len(columns))]
        models = [trend_model(c, w, settings) for c, w in zip(columns, weights, strict=True)]
        if data.ndim == 1:
            model, solution = models[0], smooth(models[0], columns[0], solver)
            model, solution = (model, solution) if traced else jax.device_get((model, solution))
            trend, chosen = solution.states[:, 0], model.dynamics.penalty.beta
        else:
            model, solution = (
                jax.device_get(models),
                smooth_batch(models, columns, solver, progress=progress),
            )
            trend = np.asarray(solution.states)[:, :, 0].T
            chosen = np.array([m.dynamics.penalty.beta for m in model])
    if not traced:
        trend = labels_of(y).wrap(trend.astype(data.dtype if data.dtype.kind == "f" else float))
        chosen = chosen if data.ndim == 2 else float(chosen)
    return Trend(
        trend,
        chosen,
        model,
        solution,
        data,
        jnp.arange(len(data)) if traced else labels,
        int(order),
    )


def _spacing(times: Any, y: Any, length: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The times to label the result with, and as floats if they were given."""
    if times is None:
        index = labels_of(y).index
        return np.asarray(range(length) if index is None else index), None
    labels, values, origin, *_ = read_times(times, "times")
    if len(values) != length:
        raise ValueError(f"times has {len(values)} entries, but y has {length} steps.")
    steps = np.diff(values)
    if np.any(steps <= 0):
        raise ValueError(
            f"times must increase, but do not at index {int(np.argmax(steps <= 0)) + 1}."
        )
    return labels, values / np.median(steps) if origin is not None and length > 1 else values
