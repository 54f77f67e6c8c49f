"""−log evidence of groups of trials, as a function of one flat vector for each problem."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsmooth.batch.mapping import Stacked, map_trials
from jaxsmooth.batch.trials import Group
from jaxsmooth.core import compiling
from jaxsmooth.fitting.search import COARSE, FINE, Resolution
from jaxsmooth.free.parameters import Parameters, with_values
from jaxsmooth.kalman import Scan
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.description import Model
from jaxsmooth.model.lowering import lower
from jaxsmooth.penalties.base import joint
from jaxsmooth.posterior import laplace
from jaxsmooth.posterior.constants import log_factorials
from jaxsmooth.solvers.solution import Status

# Trials are evaluated side by side until they hold about this many steps.
_STEPS_AT_ONCE = 2**19

Raw = dict[str, Array]

# Of one trial: (build, raw, data, steps, state, scan) to the loss, and its new state and status.
Loss = Callable[..., tuple[Array, tuple[Any, Array]]]


@dataclasses.dataclass(frozen=True)
class Layout:
    """raw = `origin` + `unit` x in the entries that `moving` marks. Each of B problems has its x.

    `origin` is `(B, ...)` by name, `moving` has each value's shape, and `unit` broadcasts to it.
    """

    parameters: Parameters
    origin: dict[str, np.ndarray]
    unit: dict[str, Any]
    moving: dict[str, np.ndarray]

    @classmethod
    def of(cls, parameters: Parameters, starts: Sequence[Mapping[str, Any]], unit: Any) -> "Layout":
        stacked = {f.name: np.stack([each[f.name] for each in starts]) for f in parameters.fields}
        moving = {f.name: f.coordinates(stacked[f.name].shape[1:]) for f in parameters.fields}
        origin = parameters.to_raw(stacked)
        return cls(parameters, origin, jax.device_get(unit), moving)

    @property
    def names(self) -> list[str]:
        """The name of the value that each coordinate belongs to."""
        return [name for name, mask in self.moving.items() for _ in range(mask.sum())]

    @property
    def is_log(self) -> np.ndarray:
        real = {field.name for field in self.parameters.fields if field.is_real}
        return np.array([name not in real for name in self.names])

    def zeros(self) -> np.ndarray:
        return np.zeros((len(next(iter(self.origin.values()))), len(self.names)))

    def raw(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Raw values `(B, ...)` from x `(B, p)`, or any number of them if B is 1."""
        raw, names = {}, np.array(self.names)
        for name, mask in self.moving.items():
            change = np.zeros((len(x), *mask.shape))
            change[:, mask] = x[:, names == name]
            raw[name] = (self.origin[name] + self.unit[name] * change).astype(
                self.origin[name].dtype
            )
        return raw

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.parameters.to_values(self.raw(x))

    def gradient(self, in_raw: Mapping[str, np.ndarray]) -> np.ndarray:
        each = ((in_raw[name] * self.unit[name])[:, mask] for name, mask in self.moving.items())
        return np.concatenate(list(each), axis=1, dtype=float)


@dataclasses.dataclass
class Evidence:
    """The objective of `Search`: one problem for all the trials, or one for each.

    `states` are each group's warm starts. A `ridge` of one adds a standard normal prior on x.
    """

    groups: Sequence[Group]
    layout: Layout
    scan: Scan
    mesh: Mesh | None = None
    ridge: float = 0.0

    def __post_init__(self) -> None:
        if self.mesh is None:  # or else each step would send the data to the device again
            self.groups = [
                group._replace(model=jax.device_put(group.model), data=jax.device_put(group.data))
                for group in self.groups
            ]
        self.loss: Loss = negative_log_evidence
        self.trials = sum(len(group.indices) for group in self.groups)
        self.pooled = len(self.layout.zeros()) == 1
        start = self.layout.parameters.start
        firsts = [_beginnings(start, group.model, group.data, group.steps) for group in self.groups]
        self.states, self.constants = [first[0] for first in firsts], np.empty(self.trials)
        for group, (_, constants) in zip(self.groups, firsts, strict=True):
            self.constants[group.indices] = constants
        self.status = np.zeros(self.trials, int)

    @property
    def resolution(self) -> Resolution:
        double = next(iter(self.layout.origin.values())).dtype == np.float64
        return FINE if double and not any(state.squares for state in self.states) else COARSE

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = self.map(_with_gradient(self.loss), x, self.states)
        self._pending = [result[2] for result in results]
        values, gradients = np.empty(self.trials), np.empty((self.trials, x.shape[1]))
        for group, (value, gradient, _, status) in zip(self.groups, results, strict=True):
            values[group.indices], self.status[group.indices] = value, status
            gradients[group.indices] = self.layout.gradient(jax.device_get(gradient))
        values += self.constants
        values[~np.isin(self.status, (Status.CONVERGED, Status.IMPRECISE))] = np.inf
        if self.pooled:
            with np.errstate(invalid="ignore"):
                values, gradients = values.sum(keepdims=True), gradients.sum(0, keepdims=True)
        return values + self.ridge * np.sum(x * x, axis=1) / 2, gradients + self.ridge * x

    def keep(self, accepted: np.ndarray) -> None:
        if np.all(accepted):
            self.states = self._pending
        elif np.any(accepted):
            each = zip(self.groups, self._pending, self.states, strict=True)
            self.states = [_where(accepted[group.indices], new, old) for group, new, old in each]

    def map(self, function: Callable[..., Any], x: np.ndarray, states: Sequence[Any]) -> list[Any]:
        """For each group, the stacked results of a function with the arguments of a `Loss`."""
        raw, results = self.layout.raw(x), []
        for group, state in zip(self.groups, states, strict=True):
            own = {n: a[0] if self.pooled else Stacked(a[group.indices]) for n, a in raw.items()}
            arguments = (group.model, own, group.data, group.steps, Stacked(state))
            chunk = max(1, _STEPS_AT_ONCE // group.length)
            fields = self.layout.parameters.on(None)
            results.append(_mapped(function, self.scan, chunk, self.mesh, fields, *arguments))
        return results


def negative_log_evidence(
    build: Callable[[Raw], Model],
    raw: Raw,
    data: dict[str, Data],
    steps: Array | None,
    expansion: laplace.Expansion,
    scan: Scan,
) -> tuple[Array, tuple[laplace.Expansion, Array]]:
    model = build(raw)
    problem = lower(model, data, steps)
    mode = laplace.find_mode(problem, expansion, scan)
    status = jnp.where(checks.is_valid(model, data), mode.status, int(Status.INVALID_INPUT))
    return -laplace.log_evidence(model, data, problem, mode, scan), (mode.expansion, status)


def first_expansion(
    values: Raw, model: Model, data: dict[str, Data], steps: Array | None
) -> laplace.Expansion:
    problem = lower(with_values(model, values), data, steps)
    for term in problem.others:
        if not (term.function.is_smooth or (term.function.has_bound and term.function.has_density)):
            raise ValueError(
                f"fit cannot compute the evidence with {term.function!r} in {term.name}. It takes "
                "smooth likelihoods and the penalties Quadratic, L1, ElasticNet, GroupL2, Huber, "
                "Quantile and StudentT. Use tune, which takes any model."
            )
    if not joint([t.function for t in problem.terms if t.on == "innovations"]).has_density:
        raise ValueError("fit cannot normalise GroupL2 in a list of penalties. Use tune.")
    return laplace.first_expansion(problem)


@compiling.jit
def _beginnings(*arguments: Any) -> tuple[laplace.Expansion, Array]:
    def one(values: Raw, model: Model, data: dict[str, Data], steps: Array | None) -> Any:
        return first_expansion(values, model, data, steps), log_factorials(model, data)

    return map_trials(one, *arguments)


@functools.cache
def _with_gradient(loss: Loss) -> Callable[..., Any]:
    def evaluate(*arguments: Any) -> Any:
        (value, extras), gradient = jax.value_and_grad(loss, 1, has_aux=True)(*arguments)
        return value, gradient, *extras

    return evaluate


@functools.partial(compiling.jit, static_argnums=(0, 1, 2, 3))
def _mapped(
    function: Callable[..., Any], scan: Scan, chunk: int, mesh: Any, fields: Any, *arguments: Any
) -> Any:
    def one(model: Model, *rest: Any) -> Any:
        return function(fields.on(model).build, *rest, scan)

    return map_trials(one, *arguments, chunk=chunk, mesh=mesh)


@compiling.jit
def _where(which: Array, new: Any, old: Any) -> Any:
    return jax.vmap(lambda w, *trees: jax.tree.map(functools.partial(jnp.where, w), *trees))(
        which, new, old
    )
