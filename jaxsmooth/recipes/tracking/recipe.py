"""`track`: a smooth path through noisy position fixes."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np

from jaxsmooth.core.arguments import check_choice, check_positive
from jaxsmooth.core.labels import labels_of
from jaxsmooth.core.markers import PerStep
from jaxsmooth.core.tables import as_array
from jaxsmooth.core.times import read_times
from jaxsmooth.likelihoods import Gaussian, Robust
from jaxsmooth.model.description import Dynamics, Model, StatePrior
from jaxsmooth.penalties import L2Ball
from jaxsmooth.plot import series as drawing
from jaxsmooth.plot.axes import Axes
from jaxsmooth.recipes.inputs import robust_loss
from jaxsmooth.recipes.tracking.motion import kinematics, noise_levels
from jaxsmooth.smoothing import smooth
from jaxsmooth.solvers.options import Solver
from jaxsmooth.solvers.solution import Solution

_ORDERS = {"velocity": 2, "acceleration": 3}
_OUTLIER = 4.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Track:
    """What `track` returns. M is the number of requested times: by default, of fixes.

    Attributes:
        times: `(M,)`, in the order given.
        positions, velocities, accelerations: `(M, D)`, or `(M,)` like the fixes; pandas objects if
            those were; per second if the times are dates. `accelerations` is `None` unless
            `motion="acceleration"`.
        fix_times, fixes: the data.
        outliers: `(N,)`, true for a fix over four standard deviations from the track on some axis.
        noise, agility: the noise levels, as given or as estimated.
        model, y, solution: the `Model`, its data and its `Solution`, over all the times, sorted.
    """

    times: np.ndarray
    positions: Any
    velocities: Any
    accelerations: Any
    fix_times: np.ndarray
    fixes: Any
    outliers: np.ndarray
    noise: Any
    agility: float
    model: Model
    y: np.ndarray
    solution: Solution

    @property
    def speeds(self) -> np.ndarray:
        """`(M,)`, the lengths of the velocities."""
        return np.linalg.norm(np.asarray(self.velocities).reshape(len(self.times), -1), axis=1)

    @property
    def converged(self) -> bool:
        """Whether the solver converged."""
        return bool(self.solution.converged)

    def plot(self, ax: Axes | None = None, *, unit: str = "") -> Axes:
        """Draw the fixes, the outliers and the track: as a map, or against time for one axis."""
        return drawing.track(self, ax, unit=unit)

    def __repr__(self) -> str:
        seen = np.sum(np.any(~np.isnan(self.y), axis=1))
        return (
            f"Track(positions={self.positions.shape}, fixes={seen}, "
            f"outliers={int(self.outliers.sum())}, noise={np.nanmedian(self.noise):.3g}, "
            f"agility={self.agility:.3g}, converged={self.converged})"
        )


def track(
    times: Any,
    positions: Any,
    *,
    noise: Any = None,
    agility: float | None = None,
    motion: Literal["velocity", "acceleration"] = "velocity",
    robust: Any = True,
    max_speed: float | None = None,
    at: Any = None,
    solver: Solver | None = None,
) -> Track:
    """A smooth path through position fixes that are irregular in time and hold outliers.

    It computes in float64 whatever JAX's setting, since map coordinates need it, and returns NumPy
    or pandas values. All axes share one unit of length: project latitude and longitude first.

    Args:
        times: `(N,)` numbers or dates, in any order; they may repeat. Dates count in seconds.
        positions: `(N,)` or `(N, D)`. NaN is missing.
        noise: the standard deviation of a fix: a scalar, `(N,)` or `(N, D)`. Zero is exact.
            `None` estimates one value.
        agility: the standard deviation of the change in velocity over one unit of time, or of that
            in acceleration for `motion="acceleration"`. `None` estimates it.
        motion: what stays nearly constant, "velocity" or "acceleration".
        robust: `True` for Huber's loss on each axis, `False` for least squares, or any penalty of
            the residuals in standard deviations, such as `StudentT()` for very wild fixes.
        max_speed: a limit on the speed at every fix and requested time.
        at: the times at which to report the track; by default those of the fixes.
        solver: as for `smooth`.
    """
    check_choice(motion, "motion", tuple(_ORDERS))
    for name, value in (("agility", agility), ("max_speed", max_speed)):
        if value is not None:
            check_positive(value, name)
    order, clock = _ORDERS[motion], read_times(times, "times")
    wanted = clock if at is None else read_times(at, "at", like=clock)
    given = np.asarray(as_array(positions, "positions"))
    fixes = _fixes(given, clock.values, order)
    spread = None if noise is None else _spread(noise, fixes)

    if spread is None or agility is None:
        ranked = np.argsort(clock.values, kind="stable")
        known = None if spread is None else spread[ranked]
        level, agility = noise_levels(clock.values[ranked], fixes[ranked], order, known, agility)
        spread, noise = (np.full(fixes.shape, level), level) if spread is None else (spread, noise)

    count, axes = fixes.shape
    grid = clock.values if at is None else np.concatenate([clock.values, wanted.values])
    ranked = np.argsort(grid, kind="stable")
    padding = ((0, len(grid) - count), (0, 0))
    y = np.pad(fixes, padding, constant_values=np.nan)[ranked]
    variances = np.pad(spread**2, padding, constant_values=1.0)[ranked]
    with jax.enable_x64(True):
        model = _model(grid[ranked], order, variances, agility, robust_loss(robust), max_speed)
        solution = jax.device_get(smooth(model, y, solver))

    states = solution.states[np.argsort(ranked)]
    misfit = np.abs(fixes - states[:count, :axes])
    shown = states[-len(wanted.values) :].astype(given.dtype if given.dtype.kind == "f" else float)
    parts = [part.reshape(-1, *given.shape[1:]) for part in np.split(shown, order, axis=1)]
    labels = labels_of(positions)
    parts = [(labels if at is None else labels.at(wanted, at)).wrap(part) for part in parts]
    return Track(
        wanted.labels,
        parts[0],
        parts[1],
        parts[2] if order == 3 else None,
        clock.labels,
        labels.wrap(given),
        np.any((misfit > _OUTLIER * spread) & (spread > 0), axis=1),
        noise,
        float(agility),
        model,
        y,
        solution,
    )


def _fixes(positions: np.ndarray, times: np.ndarray, order: int) -> np.ndarray:
    if positions.ndim not in (1, 2) or len(positions) != len(times) or not positions.size:
        raise ValueError(
            f"positions must have shape ({len(times)},) or ({len(times)}, D), with one row for "
            f"each time, but has {positions.shape}."
        )
    fixes = positions.reshape(len(times), -1).astype(float)
    if np.isinf(fixes).any():
        raise ValueError(
            f"positions is infinite at row {np.argwhere(np.isinf(fixes))[0, 0]}; "
            "use NaN for a missing fix."
        )
    if (fewest := min(len(np.unique(times[~np.isnan(axis)])) for axis in fixes.T)) < order:
        raise ValueError(
            f"This motion needs fixes at {order} different times, but there are {fewest}."
        )
    return fixes


def _spread(noise: Any, fixes: np.ndarray) -> np.ndarray:
    """The standard deviation of each entry; 1 where the fix is missing."""
    spread = np.asarray(as_array(noise, "noise"), float)
    if spread.shape not in ((), fixes.shape[:1], fixes.shape):
        raise ValueError(
            f"noise must be a scalar or have shape {fixes.shape[:1]} or {fixes.shape}, "
            f"but has {spread.shape}."
        )
    spread = np.where(np.isnan(fixes), 1.0, spread[:, None] if spread.ndim == 1 else spread)
    if (bad := ~((spread >= 0) & (spread < np.inf))).any():
        raise ValueError(
            f"noise must be finite and at least 0, but is {spread[bad][0]} "
            f"at fix {np.argwhere(bad)[0, 0]}."
        )
    return spread


def _model(
    times: np.ndarray,
    order: int,
    variances: np.ndarray,
    agility: float,
    loss: Any,
    max_speed: float | None,
) -> Model:
    axes = variances.shape[1]
    transition, gain = kinematics(np.diff(times, prepend=times[0]), order, axes)
    dynamics = Dynamics(PerStep(transition), noise_gain=PerStep(agility * gain))
    position, velocity = (np.eye(axes, order * axes, k) for k in (0, axes))
    cov = PerStep(variances)
    likelihood = (
        Gaussian(cov, matrix=position) if loss is None else Robust(loss, cov, matrix=position)
    )
    return Model(
        dynamics, likelihood, [] if max_speed is None else [StatePrior(L2Ball(max_speed), velocity)]
    )
