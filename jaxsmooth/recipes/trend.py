"""Trend filtering (Kim et al., ℓ1 Trend Filtering)."""

import contextlib
import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.batch.smoothing import smooth_batch
from jaxsmooth.core.markers import Free, PerStep
from jaxsmooth.core.pytree import describe, is_traced, pytree, static
from jaxsmooth.learning.tuning import tune
from jaxsmooth.likelihoods import Gaussian, Robust
from jaxsmooth.model.data import as_array
from jaxsmooth.model.description import Dynamics, Model
from jaxsmooth.penalties import L1
from jaxsmooth.plot import series as drawing
from jaxsmooth.plot.axes import Axes
from jaxsmooth.recipes.inputs import labelled_like, noise_level, read_times, robust_loss
from jaxsmooth.smoothing import smooth
from jaxsmooth.solvers.options import InteriorPoint, Solver


@pytree
class Trend:
    """What `trend_filter` returns. `numpy.asarray` of it is the trend.

    For several columns, `beta` is `(P,)`, and `knots`, `model` and `solution` hold one for each.

    Attributes:
        trend: shaped like the data; a pandas Series or DataFrame if they were.
        beta: the weight given, or the one that was tuned.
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
    solver: Solver | None = None,
) -> Trend:
    """The piecewise polynomial x that minimises ½‖y − x‖² + β ‖D x‖₁, with D of order `order` + 1.

    High orders are too stiff for float32, so it computes in float64 whatever JAX's setting, and
    returns NumPy or pandas values. Under `jit` or `grad` it keeps the dtype, and needs a `beta`.

    Args:
        y: `(N,)`, or `(N, P)` for P separate series. NaN is missing, and is interpolated.
        beta: larger values give fewer knots. `None` tunes it by cross-validation.
        order: 0 for steps (total variation), 1 for straight lines, 2 or 3 for splines.
        times: `(N,)` increasing numbers or dates, for uneven spacing; D then takes divided
            differences. Dates are measured in their median spacing. An index is used only if
            passed here.
        robust: `True` replaces the squares by Huber's loss, at 1.345 times the estimated noise.
            Any penalty of the residuals, in the units of `y`, may be given instead.
        solver: as for `smooth`.

    >>> import jaxsmooth as js
    >>> js.trend_filter([0, 0, 0, 2, 2, 2], 0.3, order=0).knots.tolist()
    [3]
    """
    if not isinstance(order, numbers.Integral) or not 0 <= int(order) <= 3:
        raise ValueError(f"order must be 0, 1, 2 or 3, but got {order!r}.")
    data = as_array(y)
    if data.ndim not in (1, 2) or not data.size:
        raise ValueError(f"y must have shape (N,) or (N, P) with N ≥ 1, but has {data.shape}.")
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
            f"A trend of order {order} needs {order + 1} observed values, but y has {fewest}."
        )
    if beta is not None and np.shape(beta) not in ((), data.shape[1:]):
        raise ValueError(
            f"beta must be a scalar, or one for each column, but has shape {np.shape(beta)}."
        )

    with contextlib.nullcontext() if traced else jax.enable_x64(True):
        weights = [beta[i] if np.ndim(beta) else beta for i in range(len(columns))]
        models = [
            _model(
                order,
                spacing,
                weight,
                robust_loss(robust, noise_level(column) if robust is True else 1.0),
            )
            for weight, column in zip(weights, columns, strict=True)
        ]
        if beta is None:
            tuner = InteriorPoint() if solver is None else solver
            models = [_tuned(m, c, tuner) for m, c in zip(models, columns, strict=True)]
        if data.ndim == 1:
            model, solution = models[0], smooth(models[0], columns[0], solver)
            model, solution = (model, solution) if traced else jax.device_get((model, solution))
            trend, chosen = solution.states[:, 0], model.dynamics.penalty.beta
        else:
            model, solution = jax.device_get(models), smooth_batch(models, columns, solver)
            trend = np.asarray(solution.states)[:, :, 0].T
            chosen = np.array([m.dynamics.penalty.beta for m in model])
    if not traced:
        trend = labelled_like(trend.astype(data.dtype if data.dtype.kind == "f" else float), y)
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


def _tuned(model: Model, y: np.ndarray, solver: Solver) -> Model:
    """The largest β tried that predicts as well as the best, to within the price of one parameter.

    That price is Akaike's: 2/N of the loss. The held-out loss can be level over decades of β, and
    then the fewest knots are the better guess.
    """
    result = tune(model, y, solver)
    (betas,) = result.history.values.values()
    close = np.asarray(result.history.loss) <= result.loss * (1 + 2 / np.sum(~np.isnan(y)))
    if not close.any():
        return result.model
    dynamics = dataclasses.replace(model.dynamics, penalty=L1(np.max(np.asarray(betas)[close])))
    return dataclasses.replace(model, dynamics=dynamics)


def _spacing(times: Any, y: Any, length: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The times to label the result with, and as floats if they were given."""
    if times is None:
        return np.asarray(y.index if hasattr(y, "to_numpy") else range(length)), None
    labels, values, origin = read_times(times, "times")
    if len(values) != length:
        raise ValueError(f"times has {len(values)} entries, but y has {length} steps.")
    steps = np.diff(values)
    if np.any(steps <= 0):
        raise ValueError(
            f"times must increase, but do not at index {int(np.argmax(steps <= 0)) + 1}."
        )
    return labels, values / np.median(steps) if origin is not None and length > 1 else values


def _model(order: int, times: np.ndarray | None, beta: Any, loss: Any) -> Model:
    """State j is j! times the divided difference over points n … n + j; only the last is free."""
    size = order + 1
    transition: Any = np.eye(size) + np.eye(size, k=1)
    if times is not None and order:
        # Times past the end only complete the last differences, which no data depend on.
        extended = np.append(times, times[-1] + (times[-1] - times[-2]) * np.arange(1, size))
        spans = np.ones((len(times), size))
        for j in range(1, size):
            spans[1:, j] = (extended[j:] - extended[:-j])[: len(times) - 1] / j
        transition = PerStep(np.eye(size) + np.eye(size, k=1) * spans[:, None, :])
    penalty = L1(Free() if beta is None else beta)
    dynamics = Dynamics(transition, noise_gain=np.eye(size)[:, -1:], penalty=penalty)
    level = np.eye(1, size)
    return Model(dynamics, Gaussian(matrix=level) if loss is None else Robust(loss, matrix=level))
