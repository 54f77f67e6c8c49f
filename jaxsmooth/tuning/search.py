"""Minimise an `Objective`: sweep each scale over its decades, then bisect or follow the gradient.

A held-out loss is flat far from its minimum and has kinks everywhere, so neither the size of its
gradient nor a line search's test of curvature can be trusted. Sweeps and signs need neither,
and a quasi-Newton method only finishes what they leave.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.free.parameters import FreeField
from jaxsmooth.free.result import SearchHistory
from jaxsmooth.tuning.objective import Evaluation, Objective, Offsets

_STRIDE = float(np.log(4))
_LONGEST_SWEEP = 16  # strides each way, and past what the data suggest: over nine decades
_MOST_ROUNDS = 3
# Changes in the loss, relative to its size. In float32 a plateau can be rough by a percent or two.
_NOTICEABLE, _CLEAR, _GROSS = 1e-3, 0.03, 0.1
_FIRST_STEP, _LONGEST_STEP, _GROWTH, _SHRINKAGE = 0.25, 1.5, 1.3, 0.5
_PATIENCE, _USER_PATIENCE = 10, 25
_MOST_FAILURES = 5


class Point(NamedTuple):
    """Offsets and their `Evaluation`, in NumPy. A loss that was not finite is infinite."""

    offsets: Offsets
    at: Evaluation

    @property
    def loss(self) -> float:
        return float(np.sum(self.at.losses))

    @property
    def size(self) -> float:
        return float(np.sum(self.at.sizes))


class Ending(NamedTuple):
    converged: bool
    message: str


SETTLED = Ending(True, "The loss stopped improving.")
INTERRUPTED = Ending(False, "Interrupted; these are the best values so far.")
NOT_FINITE = Ending(
    False,
    "The loss or its gradient was not finite; these are the best values before that. "
    "Try other starting values, smaller steps or float64.",
)
OUT_OF_STEPS = Ending(False, "The loss was still improving at max_steps. Raise it.")


class _OutOfSteps(Exception):
    pass


@dataclasses.dataclass
class Search:
    """One minimisation. It keeps every point visited, and the best."""

    objective: Objective
    optimizer: Any
    max_steps: int
    tol: float
    bar: Any

    def __post_init__(self) -> None:
        self.visited: list[tuple[float, dict[str, np.ndarray]]] = []
        self.separable = len(self.objective.per_trial) == len(self.objective.fields)
        self.only_scalar_scales = all(
            f.is_scale and self.objective.origin[f.name].size == 1 for f in self.objective.fields
        )
        # For one scale a gradient tells little more than a second loss, and is slow to compile.
        self.by_loss = self.only_scalar_scales and len(self.objective.fields) == 1
        self.by_loss &= self.optimizer is None
        self.best = self._evaluate(self.objective.zeros(), self.optimizer is not None)

    def run(self) -> Ending:
        try:
            if self.optimizer is not None:
                return self._follow(self.optimizer)
            self._sweep_all()
            if self.by_loss:
                return self._bisect()
            ending = self._descend()
            fields, origin = self.objective.fields, self.objective.origin
            coupled = (
                len(fields) > 1 or fields[0].is_real or fields[0].is_matrix(origin[fields[0].name])
            )
            if ending.converged and coupled:
                self._polish()
            return ending
        except _OutOfSteps:
            return OUT_OF_STEPS
        except KeyboardInterrupt:
            return INTERRUPTED

    def history(self) -> SearchHistory:
        return SearchHistory._of(*zip(*self.visited, strict=True))

    def _evaluate(self, offsets: Offsets, differentiate: bool) -> Point:
        if len(self.visited) >= self.max_steps:
            raise _OutOfSteps
        offsets = {n: np.asarray(x, self.objective.origin[n].dtype) for n, x in offsets.items()}
        at = self.objective.evaluate(offsets, None if self.by_loss else differentiate)
        losses = at.losses.astype(float)
        finite = np.isfinite(losses)
        at = at._replace(
            losses=np.where(finite, losses, np.inf), sizes=np.where(finite, at.sizes, 0)
        )
        self.visited.append((Point(offsets, at).loss, self.objective.values(offsets)))
        return Point(offsets, at)

    def _visit(self, offsets: Offsets, apart: bool, differentiate: bool = True) -> Point:
        """Try a point. If only per-trial values moved (`apart`), each trial keeps its own best."""
        point, best = self._evaluate(offsets, differentiate), self.best
        if apart:
            better = point.at.losses < best.at.losses

            def pick(new: np.ndarray, old: np.ndarray) -> np.ndarray:
                return np.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old)

            own = {n: pick(point.offsets[n], best.offsets[n]) for n in self.objective.per_trial}
            self.best = Point(best.offsets | own, jax.tree.map(pick, point.at, best.at))
        elif point.loss < best.loss:
            self.best = point
        self.bar.set_postfix(loss=f"{self.best.loss:.6g}", refresh=False)
        self.bar.update()
        return point

    def _sweep_all(self) -> None:
        """Sweep the scales in turn, and again if one moved far enough to unsettle the others."""
        scales = [f for f in self.objective.fields if f.is_scale]
        suggested = {f.name: self.objective.suggested[f.name] for f in scales}
        if any(np.max(np.abs(x)) > 2 * _STRIDE for x in suggested.values()):
            moved = {n: x + suggested.get(n, 0) for n, x in self.best.offsets.items()}
            self._visit(moved, self.separable, differentiate=False)
        for _ in range(_MOST_ROUNDS):
            before = self.best.offsets
            for field in scales:
                self._sweep(field, halvings=2 if len(scales) == 1 and not self.by_loss else 1)
            moves = (np.max(np.abs(self.best.offsets[f.name] - before[f.name])) for f in scales[1:])
            if max(moves, default=0) < 0.9 * _STRIDE:
                return

    def _sweep(self, field: FreeField, halvings: int) -> None:
        """Multiply a field by powers of 4, up and down, while either way holds promise."""
        apart, centre = field.name in self.objective.per_trial, self.best.offsets

        def pooled(shares: np.ndarray) -> np.ndarray:
            return shares if apart else np.sum(shares, keepdims=True)

        rays = {sign: [pooled(self.best.at.losses)] for sign in (1, -1)}
        away = (self.objective.suggested[field.name] - centre[field.name]) / _STRIDE
        longest = {sign: _LONGEST_SWEEP + int(np.max(sign * away, initial=0)) for sign in rays}
        for stride in range(1, max(longest.values()) + 1):
            for sign, ray in rays.items():
                best = (pooled(self.best.at.losses), pooled(self.best.at.sizes))
                if len(ray) == stride <= longest[sign] and _promising(np.array(ray), *best):
                    ray.append(
                        pooled(self._scaled(centre, field, sign * stride * _STRIDE).at.losses)
                    )
        for halving in range(1, halvings + 1):
            self._either_side(field, _STRIDE / 2**halving)

    def _either_side(self, field: FreeField, distance: float) -> None:
        centre = self.best.offsets
        for sign in (1, -1):
            self._scaled(centre, field, sign * distance)

    def _scaled(self, centre: Offsets, field: FreeField, distance: float) -> Point:
        """Try `centre` with all of one field multiplied by exp(`distance`)."""
        raw = self.objective.origin[field.name]
        direction = np.eye(raw.shape[-1]) if field.is_matrix(raw) else 1.0
        moved = centre | {field.name: centre[field.name] + distance * direction}
        return self._visit(moved, field.name in self.objective.per_trial, differentiate=False)

    def _descend(self) -> Ending:
        """Rprop: each offset's step grows while its gradient keeps its sign, and halves if not."""
        self.best = self._evaluate(self.best.offsets, True)
        patience = (
            _PATIENCE // 2 if sum(x.size for x in self.best.offsets.values()) == 1 else _PATIENCE
        )
        point, failures, record = self.best, 0, [self.best.loss]
        steps = {name: np.full(x.shape, _FIRST_STEP) for name, x in point.offsets.items()}
        signs = {name: np.zeros(x.shape) for name, x in point.offsets.items()}
        while True:
            if not _is_finite(point):
                if self.only_scalar_scales and np.isfinite(point.loss):
                    return self._bisect()
                failures += 1
                if failures == _MOST_FAILURES or not _is_finite(self.best):
                    return NOT_FINITE
                point = self.best
                steps = {name: step * _SHRINKAGE**2 for name, step in steps.items()}
                signs = {name: 0 * sign for name, sign in signs.items()}
            gradient, moved, expected = self.objective.total(point.at.gradients), {}, 0.0
            for field in self.objective.fields:
                name = field.name
                turn = np.sign(gradient[name]) * signs[name]
                steps[name] *= np.select([turn > 0, turn < 0], [_GROWTH, _SHRINKAGE], 1.0)
                if not field.is_real:
                    steps[name] = np.minimum(steps[name], _LONGEST_STEP)
                moved[name] = point.offsets[name] - np.sign(gradient[name]) * steps[name]
                signs[name] = np.where(turn < 0, 0, np.sign(gradient[name]))
                # At a kink the gradient never vanishes, but a scale need not be known to 1%.
                open_ = field.is_real | (steps[name] > 10 * self.tol**0.5)
                expected += np.sum(np.abs(gradient[name]) * steps[name] * open_)
            if expected <= self.tol * self.best.size or self._stalled(record, patience):
                return SETTLED
            point = self._visit(moved, self.separable)
            record.append(self.best.loss)

    def _polish(self) -> None:
        """L-BFGS with backtracking, for valleys across the axes, in which signs stall."""
        state, record, size = None, [self.best.loss], self.best.size or 1.0
        while _is_finite(self.best) and not self._stalled(record, _PATIENCE // 2):
            start = self.best
            gradient = {n: g / size for n, g in self.objective.total(start.at.gradients).items()}
            direction, slope, state = jax.device_get(_quasi_newton(gradient, start.offsets, state))
            if not slope > 0:  # the curvature met was negative
                direction, slope, state = jax.device_get(
                    _quasi_newton(gradient, start.offsets, None)
                )
            if not slope > 0:
                return
            longest = max(np.max(np.abs(d)) for d in direction.values())
            for length in min(1, 4 * _LONGEST_STEP / longest) / 5.0 ** np.arange(5):
                self._visit({n: x - length * direction[n] for n, x in start.offsets.items()}, False)
                if self.best is not start or length * slope < self.tol / 10:
                    break
            if self.best is start:
                return
            record.append(self.best.loss)

    def _bisect(self) -> Ending:
        """Finish by the loss alone: for one scale, or where rounding leaves no usable gradient."""
        distance = _STRIDE / 4
        while distance > _STRIDE / 40:
            before = self.best.loss
            for field in self.objective.fields:
                self._either_side(field, distance)
            if self.by_loss or before - self.best.loss <= self.tol * self.best.size:
                distance /= 2
        return SETTLED

    def _follow(self, optimizer: Any) -> Ending:
        """The steps of the user's optax optimiser, from the start."""
        point, record = self.best, [self.best.loss]
        state = optimizer.init(jax.tree.map(jnp.asarray, point.offsets))
        while _is_finite(point):
            if self._stalled(record, _USER_PATIENCE):
                return SETTLED
            offsets, state = _update(optimizer, self.objective, point, state)
            point = self._visit(offsets, self.separable)
            record.append(self.best.loss)
        return NOT_FINITE

    def _stalled(self, record: list[float], patience: int) -> bool:
        return len(record) > patience and (
            record[-1 - patience] - record[-1] <= self.tol * self.best.size
        )


def _is_finite(point: Point) -> bool:
    return all(np.all(np.isfinite(a)) for a in (point.loss, *point.at.gradients.values()))


def _promising(ray: np.ndarray, best: np.ndarray, size: np.ndarray) -> bool:
    """Whether to extend a ray of losses, `(points, trials)`, for the sake of any trial."""
    if len(ray) < 2:
        return True
    with np.errstate(invalid="ignore"):  # infinite losses
        excess, tip = ray - best, ray[-3:]
        worse = np.all(excess[-2:] > _GROSS * size, axis=0)
        worse |= (excess[-1] > _GROSS * size) & (ray[-1] - ray[-2] > _GROSS * size)
        if len(ray) < 3:
            return not np.all(worse)
        falling = tip[-2] - tip[-1] > _NOTICEABLE * size
        worse |= np.all(excess[-3:] > _CLEAR * size, axis=0) & ~falling
        # A ray that has been level from its start may yet reach the edge of its plateau.
        level = np.ptp(tip, axis=0) < _NOTICEABLE * size / 10
        arrived = level & (np.ptp(ray, axis=0) > _NOTICEABLE * size)
    return not np.all(worse | arrived)


@jax.jit
def _quasi_newton(gradient: Offsets, offsets: Offsets, state: Any) -> tuple[Offsets, Any, Any]:
    """The L-BFGS direction of ascent, the slope along it, and the memory for the next call."""
    import optax

    transform = optax.scale_by_lbfgs()
    state = transform.init(offsets) if state is None else state
    direction, state = transform.update(gradient, state, offsets)
    return direction, sum(jnp.sum(direction[n] * g) for n, g in gradient.items()), state


def _update(optimizer: Any, objective: Objective, point: Point, state: Any) -> tuple[Offsets, Any]:
    """One step. It runs uncompiled, so that a line search can call the objective from the host."""
    import optax

    def value_and_slope(offsets: Offsets) -> tuple[np.ndarray, Offsets]:
        with jax.disable_jit(False):
            at = objective.evaluate(jax.device_get(offsets), True)
        return np.sum(at.losses), objective.total(at.gradients)

    @jax.custom_jvp
    def loss(offsets: Offsets) -> jax.Array:
        return jnp.asarray(value_and_slope(offsets)[0])

    @loss.defjvp
    def _(primals: tuple[Offsets], tangents: tuple[Offsets]) -> tuple[jax.Array, jax.Array]:
        value, slope = value_and_slope(*primals)
        change = sum(jnp.sum(g * tangents[0][n]) for n, g in slope.items())
        return jnp.asarray(value), jnp.asarray(change)

    found = (
        point.offsets,
        objective.total(point.at.gradients),
        point.at.sizes.dtype.type(point.loss),
    )
    offsets, gradient, value = jax.tree.map(jnp.asarray, found)
    with jax.disable_jit():
        changes, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, offsets, value=value, grad=gradient, value_fn=loss
        )
    return optax.apply_updates(offsets, changes), state
