"""A criterion over all trials, with its gradient, as a function of offsets from the start."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxsmooth.batch.mapping import Stacked, map_trials
from jaxsmooth.batch.trials import Group
from jaxsmooth.core import compiling
from jaxsmooth.core.pytree import pytree, static
from jaxsmooth.free.parameters import FreeField, Parameters
from jaxsmooth.free.starts import Survey
from jaxsmooth.kalman import Scan
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.description import Model
from jaxsmooth.smoothing import solve_data
from jaxsmooth.solvers.options import Solver
from jaxsmooth.solvers.solution import Status
from jaxsmooth.tuning.criteria import Criterion, Score

Offsets = dict[str, Any]

# How many data entries to solve side by side: on a CPU more only leave the cache.
_ENTRIES_AT_ONCE = {"cpu": 2**12, "accelerator": 2**22}


class Evaluation(NamedTuple):
    """Each trial's share of the loss, of its size and of its gradient, and its worst status."""

    losses: Any
    sizes: Any
    gradients: Offsets
    status: Any


@pytree
class _Share:
    """One group's arguments. `indices` place its trials in the input."""

    model: Model
    data: dict[str, Data]
    steps: Any
    criterion: Criterion
    indices: Any
    at_once: int = static()


@pytree
class Objective:
    """The mean loss at raw values `origin` + `units` × offsets.

    Offsets are zero at the start and free of units. Those named in `per_trial` have a leading axis
    of trials. The `fields` stand in the solver if their names say so, and otherwise in the models.
    """

    shares: tuple[_Share, ...]
    solver: Solver | None
    origin: dict[str, Array]
    units: dict[str, Array]
    parameters: Parameters
    per_trial: tuple[str, ...] = static()
    scan: Scan = static()
    mesh: Mesh | None = static()

    @classmethod
    def of(
        cls,
        groups: Sequence[Group],
        criteria: Sequence[Criterion],
        solver: Solver | None,
        parameters: Parameters,
        survey: Survey,
        per_trial: tuple[str, ...],
        scan: Scan,
        mesh: Mesh | None,
    ) -> "Objective":
        shares = tuple(
            _Share(g.model, g.data, g.steps, criterion, g.indices, trials_at_once(g))
            for g, criterion in zip(groups, criteria, strict=True)
        )
        if jax.process_count() == 1:
            shares = jax.device_put(shares)
        origin = parameters.to_raw(survey.starts, survey.level)
        units = {
            f.name: np.asarray(
                survey.units[f.name] * f.coordinates(origin[f.name].shape), origin[f.name].dtype
            )
            for f in parameters.fields
        }
        return cls(shares, solver, origin, units, parameters.on(None), per_trial, scan, mesh)

    @property
    def fields(self) -> tuple[FreeField, ...]:
        return self.parameters.fields

    def zeros(self) -> Offsets:
        trials = sum(len(share.indices) for share in self.shares)
        return {
            name: np.zeros((trials,) * (name in self.per_trial) + raw.shape, raw.dtype)
            for name, raw in self.origin.items()
            if name in self.units
        }

    def values(self, offsets: Offsets) -> dict[str, Any]:
        moved = {name: self.origin[name] + self.units[name] * x for name, x in offsets.items()}
        return self.parameters.to_values(self.origin | moved)

    def total(self, gradients: Offsets) -> Offsets:
        """The gradient of the whole loss, from the trials' shares."""
        return {n: g if n in self.per_trial else g.sum(axis=0) for n, g in gradients.items()}

    @compiling.jit
    def evaluate(self, offsets: Offsets, differentiate: Any = True) -> Evaluation:
        """Unless `differentiate`, which is traced, the gradients are skipped and left zero."""
        results = []
        for share in self.shares:
            own = {
                name: Stacked(x[share.indices]) if name in self.per_trial else x
                for name, x in offsets.items()
            }
            common = dataclasses.replace(self, shares=())
            arguments = (common, dataclasses.replace(share, indices=None), own, differentiate)
            results.append(map_trials(_one_trial, *arguments, chunk=share.at_once, mesh=self.mesh))
        order = jnp.argsort(jnp.concatenate([share.indices for share in self.shares]))
        score, gradients, status = jax.tree.map(lambda *a: jnp.concatenate(a)[order], *results)
        losses, sizes, gradients = jax.tree.map(
            lambda a: a / jnp.sum(score.entries), (score.loss, score.size, gradients)
        )
        return Evaluation(losses, sizes, gradients, status)


def trials_at_once(group: Group) -> int:
    entries = group.length * sum(
        jax.tree.leaves(d.values)[0].shape[-1] for d in group.data.values()
    )
    budget = _ENTRIES_AT_ONCE["cpu" if jax.default_backend() == "cpu" else "accelerator"]
    return max(budget // entries, 1)


def _one_trial(
    objective: Objective, share: _Share, offsets: Offsets, differentiate: Array
) -> tuple[Score, Any, Array]:
    data, criterion = share.data, share.criterion
    of_model, of_solver = (
        Parameters(share.model, (), ""),
        Parameters(objective.solver, (), "solver"),
    )
    start = of_model.fill(of_model.start)

    def loss(offsets: Offsets, held: Array | None) -> tuple[Array, tuple[Score, Array]]:
        values = objective.values(offsets)
        model, solver = of_model.fill(values), of_solver.fill(values)
        seen = data if held is None else {n: d.only(~held) for n, d in data.items()}
        solution = solve_data(model, seen, solver, None, objective.scan, share.steps)
        score = criterion.score(solution, model, start, data, held)
        return score.loss, (score, solution.status)

    def part(held: Array | None) -> tuple[Score, Offsets, Array]:
        of_fold: Any = functools.partial(loss, held=held)
        value, backward, (score, status) = jax.vjp(of_fold, offsets, has_aux=True)
        nothing = (jax.tree.map(jnp.zeros_like, offsets),)
        (gradient,) = lax.cond(differentiate, backward, lambda _: nothing, jnp.ones_like(value))
        return score, gradient, status

    if (masks := criterion.held(data)) is None:
        return part(None)
    on_cpu = jax.default_backend() == "cpu"
    scores, gradients, statuses = lax.map(part, masks) if on_cpu else jax.vmap(part)(masks)
    # No solve checks a value that every fold hides.
    valid = checks.is_valid(start, data)
    status = jnp.where(valid, jnp.max(statuses), int(Status.INVALID_INPUT))
    score, gradient = jax.tree.map(lambda a: jnp.sum(a, axis=0), (scores, gradients))
    return score, gradient, status
