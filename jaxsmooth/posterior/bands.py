"""`uncertainty`: covariances, intervals, samples and the evidence."""

import dataclasses
import functools
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth import kalman
from jaxsmooth.core import compiling, linalg
from jaxsmooth.core.arguments import check_choice, check_count
from jaxsmooth.core.devices import beside, numpy_for
from jaxsmooth.core.markers import without_free
from jaxsmooth.core.pytree import describe, pytree, static
from jaxsmooth.kalman import Path, Scan, moments
from jaxsmooth.likelihoods.base import Data, Likelihood
from jaxsmooth.model import checks
from jaxsmooth.model.data import cast, split_missing, working_dtype
from jaxsmooth.model.description import Model
from jaxsmooth.model.lowering import lower
from jaxsmooth.model.padding import Padded, padded, resized
from jaxsmooth.model.problem import Problem
from jaxsmooth.plot import series as drawing
from jaxsmooth.plot.axes import Axes
from jaxsmooth.posterior import entry, laplace
from jaxsmooth.posterior.constants import log_factorials
from jaxsmooth.posterior.resampling import resample, with_gaussian_data
from jaxsmooth.smoothing import (
    check_options,
    ready,
    report,
    solve_padded,
    solve_problem,
    warn_unless_converged,
)
from jaxsmooth.solvers.options import Solver
from jaxsmooth.solvers.solution import Solution, Status, poison_for

Method = Literal["auto", "laplace", "resample"]


@pytree
class Uncertainty:
    """The posterior of the states. Under `vmap` every array gains a leading axis.

    Attributes:
        states: `(N, K)`, the MAP estimate.
        log_evidence: log p(y), constants included; `None` if the method is "resample".
        status: an integer that equals one `Status`; when resampling, the worst of the draws'.
        method: "exact", "laplace" or "resample".
    """

    states: Array
    log_evidence: Array | None
    status: Array
    _operators: tuple[Array, Array] | None
    _draws: Array | None
    _source: Any
    method: str = static()
    _scan: Scan = static()

    @property
    def cov(self) -> Array:
        """`(N, K, K)`: the covariance of each state."""
        return self._covariance(0)

    @property
    def lag_cov(self) -> Array:
        """`(N − 1, K, K)`: entry n is the covariance of xₙ₊₁ (rows) with xₙ (columns)."""
        return self._covariance(1)

    @property
    def std(self) -> Array:
        """`(N, K)`: the standard deviation of each component."""
        variances = self._variances()
        return beside(numpy_for(variances).sqrt(variances), self.states)

    def interval(self, level: float = 0.95, *, matrix: Any = None) -> tuple[Array, Array]:
        """Lower and upper bounds, each `(N, K)`, that hold each entry with probability `level`.

        With a `(D, K)` `matrix`, they are `(N, D)` bounds on `matrix` xₙ.
        """
        size, xp = self.states.shape[-1], numpy_for(self.states, self._draws, level, matrix)
        einsum = np.einsum if xp is np else linalg.einsum
        if matrix is not None:
            matrix = xp.asarray(matrix, self.states.dtype)
            if matrix.ndim != 2 or matrix.shape[1] != size:
                raise ValueError(f"matrix must have shape (D, {size}), but has {matrix.shape}.")

        def mapped(x: Array) -> Array:
            return xp.asarray(x) if matrix is None else einsum("dk,...k->...d", matrix, x)

        centre = mapped(self.states)
        if self._draws is not None:
            lower, upper = entry.empirical_interval(mapped(self._draws), level, axis=-3)
            lower, upper = xp.minimum(lower, centre), xp.maximum(upper, centre)
        elif matrix is None:
            lower, upper = entry.normal_interval(centre, self._variances(), level)
        else:
            variances = einsum("dk,...kj,dj->...d", matrix, self.cov, matrix)
            lower, upper = entry.normal_interval(centre, xp.maximum(variances, 0), level)
        return beside(lower, self.states), beside(upper, self.states)

    def sample(self, key: Any, count: int = 1) -> Array:
        """`(count, N, K)` whole paths drawn from the posterior. `key` is a JAX key or a seed."""
        key, count = entry.as_key(key), check_count(count, "count")
        if self.states.ndim > 2:
            raise ValueError("This Uncertainty holds a batch; call sample inside jax.vmap.")
        if self._draws is None:
            paths = _paths(
                self._source, resized(self.states, self._source.chain.length), key, count
            )
            return resized(paths, len(self.states), axis=1)
        arguments: Any = (*self._source, key, count, self._scan)
        draws, status = resample(*arguments)
        warn_unless_converged(jnp.max(status), "A draw")
        return resized(draws, len(self.states), axis=1)

    def plot(self, y: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the states and their 95% band, with the options of `jaxsmooth.plot.states`."""
        return drawing.states(self, y, ax, band=self, **options)

    def _mean_interval(self, likelihood: Likelihood, level: float) -> list[Array]:
        """Bounds on the likelihood's mean, each `(N, P)`."""
        plain = without_free(likelihood, "likelihood")
        if self._draws is None:
            variances = plain.predictor_variances(self.cov)
            bounds = entry.normal_interval(plain.predictor(self.states), variances, level)
        else:
            bounds = entry.empirical_interval(jax.vmap(plain.predictor)(self._draws), level, 0)
        return [plain.inverse_link(bound) for bound in bounds]

    def _covariance(self, lag: int) -> Array:
        xp = numpy_for(self._operators, self._draws)
        if self._operators is not None:
            operator = self._operators[lag]
            if operator.ndim > self.states.ndim:
                return operator
            unit = xp.eye(operator.shape[-1], dtype=operator.dtype)
            return beside(xp.asarray(operator)[..., None] * unit, operator)
        draws, einsum = xp.asarray(self._draws), np.einsum if xp is np else linalg.einsum
        centred = draws - xp.mean(draws, axis=-3, keepdims=True)
        later, earlier = centred[..., lag:, :], centred[..., : centred.shape[-2] - lag, :]
        cov = einsum("...sni,...snj->...nij", later, earlier) / (centred.shape[-3] - 1)
        return beside(cov, self.states)

    def _variances(self) -> Array:
        xp = numpy_for(self._operators, self._draws)
        if self._operators is None:
            return xp.var(xp.asarray(self._draws), axis=-3, ddof=1)
        cov = xp.asarray(self._operators[0])
        return xp.maximum(cov if cov.ndim == self.states.ndim else cov.diagonal(0, -2, -1), 0)

    def __repr__(self) -> str:
        evidence = (
            "" if self.log_evidence is None else f", log_evidence={describe(self.log_evidence)}"
        )
        return f"Uncertainty(states={describe(self.states)}, method={self.method!r}{evidence})"


def uncertainty(
    model: Model,
    y: Any,
    solution: Solution | None = None,
    *,
    method: Method = "auto",
    draws: int = 200,
    key: Any = 0,
    solver: Solver | None = None,
    scan: Scan = "auto",
    observed: Any = None,
) -> Uncertainty:
    """Covariances, intervals, samples and log evidence of the states of `model`, given `y`.

    They are exact for a Gaussian model, and Laplace's approximation for a smooth one. Any other is
    resampled: its penalties are perturbed and the problem is solved again, `draws` times. It works
    under `jit` and `vmap`, and unless it resamples, under `grad`.

    Args:
        model, y, scan, observed: as for `smooth`.
        solution: the result of `smooth(model, y)`, if it is at hand.
        method: "laplace", "resample", or "auto" to resample only if a penalty is not smooth.
        draws: how many perturbed problems to solve, when resampling.
        key: a JAX random key or a seed, when resampling.
        solver: the solver of the perturbed problems; `None` chooses.

    Returns:
        An `Uncertainty`, whose `cov` is `(N, K, K)`.

    >>> import jaxsmooth as js
    >>> model = js.Model(js.Dynamics(noise_cov=0.0), js.likelihoods.Gaussian(cov=4.0))
    >>> js.uncertainty(model, [1.0, 2.0, 3.0, 6.0]).std[:, 0].tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    model, series = ready(model, y, observed)
    result = of_series(padded(model, series), solution, method, draws, key, solver, scan)
    report(result.status, "uncertainty", model, series, solver)
    return result


def of_series(
    given: Padded,
    solution: Solution | None,
    method: Method,
    draws: int,
    key: Any,
    solver: Solver | None,
    scan: Scan,
) -> Uncertainty:
    """`uncertainty` for what `padded` returned, with no report."""
    check_options(solver, scan)
    check_choice(method, "method", get_args(Method))
    if not isinstance(solution, Solution | None):
        raise TypeError(f"solution must be the result of smooth, but got {solution!r:.60}.")
    dtype, steps = working_dtype(given.series), given.true_length
    solver, count = cast(without_free(solver, "solver"), dtype), check_count(draws, "draws", 2)
    penalties = given.model.named_penalties().values()
    easy = all(p.is_quadratic or (p.is_smooth and p.is_convex) for p in penalties)
    if solution is None and not (easy or method == "laplace" or compiling.is_tracing(given)):
        solution = solve_padded(given, solver, None, scan)  # `smooth` may have compiled it
    known = solution and (solution.start_for("solution", steps, given.length).path, solution.status)
    found = _uncertainty(*given, cast(known, dtype), solver, entry.as_key(key), method, count, scan)
    cov, paths = found._operators, found._draws
    return dataclasses.replace(
        found,
        states=resized(found.states, steps),
        _operators=cov and (resized(cov[0], steps), resized(cov[1], steps - 1)),
        _draws=None if paths is None else resized(paths, steps, axis=1),
    )


@functools.partial(compiling.jit, static_argnames=("method", "draws", "scan"))
def _uncertainty(
    model: Model,
    series: dict[str, Any],
    steps: Array | None,
    known: tuple[Path, Array] | None,
    solver: Solver | None,
    key: Array,
    method: Method,
    draws: int,
    scan: Scan,
) -> Uncertainty:
    """`known` is a solution's path and status."""
    data = split_missing(series)
    problem = lower(model, data, steps)
    rough = [term for term in problem.others if not term.function.is_smooth]
    if rough and method == "laplace":
        raise ValueError(
            f"Laplace's method needs smooth penalties, but {rough[0].name} has "
            f'{rough[0].function!r}. Use method="resample".'
        )
    if known is not None and known[0].states.shape != problem.drift.shape:
        raise ValueError(
            f"solution has states of shape {known[0].states.shape}, but this model and y need "
            f"{problem.drift.shape}. Pass the result of smooth(model, y)."
        )
    resampled = bool(rough) or method == "resample"
    valid = checks.is_valid(model, data, solver)
    if known is None and (resampled or not problem.is_convex):
        solution = solve_problem(lax.stop_gradient(problem), solver, None, scan, valid)
        known = solution._iterate.path, solution.status
    if not resampled:
        return _gaussian(model, data, problem, known and known[0], valid, scan)

    assert known is not None
    source = (with_gaussian_data(problem, known[0]), solver)
    paths, statuses = resample(*source, key, draws, scan)
    status = jnp.where(valid, known[1], int(Status.INVALID_INPUT))
    status = jnp.where(status == int(Status.CONVERGED), jnp.max(statuses), status)
    poison = poison_for(status, problem.dtype)
    states = known[0].states[:, : problem.visible] * poison
    return Uncertainty(states, None, status, None, paths * poison, source, "resample", scan)


def _gaussian(
    model: Model,
    data: dict[str, Data],
    problem: Problem,
    near: Path | None,
    valid: Array,
    scan: Scan,
) -> Uncertainty:
    if near is None:
        start = laplace.first_expansion(problem)
    else:
        start = laplace.Expansion(laplace.arguments(problem, near), {})
    mode = laplace.find_mode(problem, start, scan)
    weights, _ = laplace.taylor(problem, laplace.arguments(problem, mode.path))
    factor = kalman.factorise(problem.chain, weights, scan, differentiable=True)
    cov = moments.covariances(factor)
    evidence = laplace.log_evidence(model, data, problem, mode, scan) - log_factorials(model, data)

    broken = (mode.status == int(Status.CONVERGED)) & ~jnp.isfinite(evidence)
    status = jnp.where(broken, int(Status.BREAKDOWN), mode.status)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT))
    poison, shown = poison_for(status, problem.dtype), slice(problem.visible)
    marginal, lagged = (
        poison * (a[:, shown] if linalg.is_diagonal(a) else a[:, shown, shown])
        for a in (cov.states, cov.lagged[1:])
    )
    states, name = mode.path.states[:, shown] * poison, "laplace" if problem.others else "exact"
    return Uncertainty(
        states, evidence * poison, status, (marginal, lagged), None, factor, name, scan
    )


@functools.partial(compiling.jit, static_argnames="count")
def _paths(factor: kalman.Factor, mean: Array, key: Array, count: int) -> Array:
    deviations = jax.vmap(moments.deviation, (None, 0))(factor, jax.random.split(key, count))
    return mean + deviations[..., : mean.shape[1]]
