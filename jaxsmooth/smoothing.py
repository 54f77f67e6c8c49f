"""`smooth`: check, lower, solve, report."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, get_args

import jax

from jaxsmooth.core.compiling import jit
from jaxsmooth.core.markers import without_free
from jaxsmooth.core.pytree import is_traced
from jaxsmooth.kalman import Scan
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.data import cast, prepare, split_missing, working_dtype
from jaxsmooth.model.description import Model
from jaxsmooth.model.lowering import lower
from jaxsmooth.model.shapes import state_size
from jaxsmooth.penalties.base import Requirement
from jaxsmooth.solvers import dispatch
from jaxsmooth.solvers.options import Solver
from jaxsmooth.solvers.solution import Iterate, Solution, Status


class ConvergenceWarning(RuntimeWarning):
    """A result is returned that should not be trusted. The message says why, and what to try."""


def smooth(
    model: Model,
    y: Any,
    solver: Solver | None = None,
    *,
    init: Solution | None = None,
    scan: Scan = "auto",
    observed: Any = None,
) -> Solution:
    """The MAP estimate of the states of `model`, given the data `y`.

    It works under `jit`, `vmap` and `grad`. Called plainly, it compiles once for each structure
    and shape; bad input raises an error, and a solve that does not converge warns. Under a
    transformation no value can be read, so check `Solution.status` instead.

    Args:
        model: the dynamics, likelihood and priors.
        y: `(N,)` or `(N, P)`, or a dict of them for a dict of likelihoods. NaN and masked entries
            are missing. Results have its dtype, or the default float if it holds integers.
        solver: `ADMM(...)` or `InteriorPoint(...)`; `None` chooses from the model's structure.
        init: an earlier solution of the same shape to start from.
        scan: "sequential" loops over time and suits CPUs; "parallel" is an associative scan and
            suits GPUs; "auto" goes by platform.
        observed: booleans shaped like `y` or `(N,)`, false where the data are missing.

    Returns:
        A `Solution`, whose `states` are `(N, K)`.

    >>> import jaxsmooth as js
    >>> steps = js.Dynamics(penalty=js.penalties.L1(beta=0.3))
    >>> solution = js.smooth(js.Model(steps, js.likelihoods.Gaussian()), [0, 0, 0, 2, 2, 2])
    >>> [round(x, 2) for x in solution.states[:, 0].tolist()]
    [0.1, 0.1, 0.1, 1.9, 1.9, 1.9]
    """
    series = prepare(model, y, observed)
    check_options(solver, scan)
    if not isinstance(init, Solution | None):
        raise TypeError(f"init must be a Solution from an earlier call, but got {init!r:.60}.")
    iterate = None if init is None else init._iterate
    numbers = (without_free(model), without_free(solver, "solver"), iterate)
    model, solver, start = cast(numbers, working_dtype(series))
    solution = _compiled(model, series, solver, start, scan)
    if not is_traced(solution):
        report(solution, model, series, solver)
    return solution


def check_options(solver: Any, scan: Any) -> None:
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be None, ADMM() or InteriorPoint(), but got {solver!r:.60}.")
    if scan not in get_args(Scan):
        raise ValueError(f"scan must be one of {get_args(Scan)}, but got {scan!r}.")


def solve_data(
    model: Model,
    data: dict[str, Data],
    solver: Solver | None,
    init: Iterate | None,
    scan: Scan,
    steps: jax.Array | None = None,
    go_on: Callable[[jax.Array], jax.Array] | None = None,
) -> Solution:
    """The traceable core of `smooth`, for a model with no `Free`, already cast to the data's dtype.

    Rows from `steps` on are padding. `go_on` is as in `loop.Stopping`.
    """
    problem = lower(model, data, steps)
    model, data, options = jax.lax.stop_gradient((model, data, solver))
    valid = checks.all_hold(_requirements(model, data, options))
    return dispatch.solve(problem, solver, init, scan, valid, go_on)


def _smooth(
    model: Model, series: dict[str, Any], solver: Solver | None, init: Iterate | None, scan: Scan
) -> Solution:
    return solve_data(model, split_missing(series), solver, init, scan)


_compiled = jit(_smooth, static_argnames="scan")


def check_values(model: Model, series: dict[str, Any], solver: Solver | None = None) -> None:
    """Raise an error that names the first bad value in concrete input, if there is one."""
    checks.raise_first_failure(_requirements(model, split_missing(series), solver))


def _requirements(
    model: Model, data: dict[str, Data], solver: Solver | None
) -> Iterator[Requirement]:
    of_model = checks.requirements(model, data, state_size(model, data))
    return itertools.chain(of_model, checks.field_requirements(solver, "solver"))


def report(solution: Solution, model: Model, series: dict[str, Any], solver: Solver | None) -> None:
    """Turn a concrete status into an error or a warning."""
    status = Status(int(solution.status))
    if status == Status.INVALID_INPUT:
        check_values(model, series, solver)
    if status in (Status.INVALID_INPUT, Status.UNDETERMINED):
        raise ValueError(status.message)
    if status != Status.CONVERGED:
        errors = (solution.primal_residual, solution.dual_residual, solution.gap)
        warnings.warn(
            f"smooth did not converge: {status.name} after {int(solution.iterations)} iterations "
            f"of {solution.solver}, with relative error {max(map(float, errors)):.1e}. "
            + status.message,
            ConvergenceWarning,
            stacklevel=3,
        )
