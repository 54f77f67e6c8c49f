"""`smooth`: check, lower, solve, report."""

import warnings
from collections.abc import Callable
from typing import Any, get_args

import jax
import numpy as np

from jaxsmooth.core.arguments import check_choice
from jaxsmooth.core.compiling import jit
from jaxsmooth.core.markers import without_free
from jaxsmooth.core.pytree import is_traced
from jaxsmooth.kalman import Scan
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.data import cast, prepare, split_missing, working_dtype
from jaxsmooth.model.description import Model
from jaxsmooth.model.lowering import lower
from jaxsmooth.model.shapes import warn_if_transposed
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
    warn_if_transposed(model, series, stacklevel=3)
    solution = _compiled(model, series, solver, start, scan)
    if not is_traced(solution) and int(solution.status) != Status.CONVERGED:
        report(solution.status, "smooth", model, series, solver, _ending(solution))
    return solution


def check_options(solver: Any, scan: Any) -> None:
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be None, ADMM() or InteriorPoint(), but got {solver!r:.60}.")
    check_choice(scan, "scan", get_args(Scan))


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
    valid = checks.is_valid(model, data, solver)
    return dispatch.solve(problem, solver, init, scan, valid, go_on)


def _smooth(
    model: Model, series: dict[str, Any], solver: Solver | None, init: Iterate | None, scan: Scan
) -> Solution:
    return solve_data(model, split_missing(series), solver, init, scan)


_compiled = jit(_smooth, static_argnames="scan")


def report(
    status: Any,
    subject: str,
    model: Model,
    series: dict[str, Any],
    solver: Solver | None = None,
    detail: str = "",
) -> None:
    """Turn a status into an error or a warning, if it can be read. An entry point calls this."""
    if is_traced(status):
        return
    found = Status(int(status))
    if found == Status.INVALID_INPUT:
        checks.check_values(model, series, cast(without_free(solver), working_dtype(series)))
    if found in (Status.INVALID_INPUT, Status.UNDETERMINED):
        raise ValueError(found.message)
    warn_unless_converged(status, subject, detail, stacklevel=4)


def warn_unless_converged(status: Any, subject: str, detail: str = "", stacklevel: int = 3) -> None:
    if not is_traced(status) and (found := Status(int(status))) != Status.CONVERGED:
        message = f"{subject} did not converge: {found.name}{detail}. {found.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _ending(solution: Solution) -> str:
    errors = (solution.primal_residual, solution.dual_residual, solution.gap)
    return (
        f" after {int(solution.iterations)} iterations of {solution.solver}, "
        f"with relative error {np.max(errors):.1e}"
    )
