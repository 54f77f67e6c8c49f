"""Derivatives of the solution, from its optimality conditions, whichever solver found it.

With a = M ξ + c each split term's argument and v = a + λ/ρ, a solution ξ satisfies

    ∇(quadratic terms) + Σ Mᵀλ = 0 along the dynamics,        a = prox(v).

The Jacobian of these conditions is symmetric, so one linear solver serves forward and reverse mode.
That solver is ADMM on the linearised problem, with each entry's ρ set to its curvature: huge where
the prox is pinned, tiny where it is free. For penalties of single entries or steps that makes it a
direct solve plus a refinement or two. Others keep the forward ρ, and converge at the forward rate.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth import kalman
from jaxsmooth.core import linalg
from jaxsmooth.core.derivatives import sparse_jvp, symmetric_solve
from jaxsmooth.kalman import Factor, Path, Scan, Weights
from jaxsmooth.model.problem import Problem, stiffness
from jaxsmooth.penalties.smooth import step_jacobians
from jaxsmooth.penalties.term import Term
from jaxsmooth.solvers.scales import term_scales

_MAX_ITERATIONS = 5_000
_MAX_REFINEMENTS = 300
_STEADY = 1e-3  # the relative change in a step below which it counts as the same step again


class Point(NamedTuple):
    """A solution: the path, and v for each split term."""

    path: Path
    prox_inputs: tuple[Array, ...]


class _Linearised(NamedTuple):
    """A term in the linear solve: its metric σ and its prox's Jacobian in that metric.

    Both act on `rotation`ᵀ times the argument, if a rotation diagonalises the Jacobian. `flat`
    marks the entries along which the function is linear.
    """

    term: Term
    rotation: Array | None
    metric: Array
    jacobian: Callable[[Array], Array]
    flat: Array | bool = False

    def inward(self, a: Array) -> Array:
        return a if self.rotation is None else linalg.apply_transposed(self.rotation, a)

    def outward(self, a: Array) -> Array:
        return a if self.rotation is None else linalg.apply(self.rotation, a)

    def weight(self) -> Array:
        if self.rotation is None:
            return self.metric
        return linalg.congruence(linalg.transpose(self.rotation), self.metric)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    scan: Scan, problem: Problem, point: Point, rho: tuple[Array, ...], tol: Array
) -> Point:
    """`point`, which solves `problem`, now as a differentiable function of it."""
    return point


def _jvp(scan: Scan, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    problem, _, rho, tol = primals
    point = with_derivatives(scan, *primals)
    fixed, inputs = lax.stop_gradient((problem, point.prox_inputs))
    scales = term_scales(fixed)
    ambient = (scales[term.name].ambient for term in fixed.others)
    parts = list(map(_linearise, fixed.others, inputs, rho, ambient))
    weights, _ = fixed.least_squares(fixed.others, [part.weight() for part in parts])
    factor = kalman.factorise(fixed.chain, weights, scan)

    # The dynamics' multipliers are those that balance the gradient: any factor finds them.
    gradient = problem.gradient(point.path, _duals(problem, point, rho))
    live = dataclasses.replace(factor, chain=problem.chain)
    _, costates = kalman.solve(live, jax.tree.map(jnp.negative, gradient))

    change = sparse_jvp(lambda p: _conditions(p, rho, (point, costates)), problem, tangents[0])
    _, jacobian = jax.linearize(functools.partial(_conditions, problem, rho), (point, costates))
    inverse = functools.partial(_solve, fixed, factor, parts, rho, tol)
    result, _ = symmetric_solve(jacobian, inverse, jax.tree.map(jnp.negative, change))
    return point, result


with_derivatives.defjvp(_jvp, symbolic_zeros=True)


def _duals(problem: Problem, point: Point, rho: tuple[Array, ...]) -> list[Array]:
    each = zip(problem.others, point.prox_inputs, rho, strict=True)
    return [r * (v - term.argument(point.path)) for term, v, r in each]


def _conditions(
    problem: Problem, rho: tuple[Array, ...], unknowns: tuple[Point, Array]
) -> tuple[Point, Array]:
    """Zero at a solution and its costates."""
    point, costates = unknowns
    path, chain = point.path, problem.chain
    weightless = Weights(jnp.zeros_like(path.states[:1]), jnp.zeros_like(path.innovations[:1]))
    reaction, drift = kalman.optimality(chain, weightless, path, costates)
    gradient = problem.gradient(path, _duals(problem, point, rho))
    balance = jax.tree.map(jnp.add, reaction, gradient)._replace(start=reaction.start)
    misfits = (
        r * (term.argument(path) - term.prox(v, 1 / r, lax.stop_gradient(term.argument(path))))
        for term, v, r in zip(problem.others, point.prox_inputs, rho, strict=True)
    )
    return Point(balance, tuple(misfits)), drift - problem.drift


def _linearise(term: Term, v: Array, rho: Array, ambient: Array) -> _Linearised:
    _, jacobian = jax.linearize(lambda v: term.prox(v, 1 / rho), v)
    coupling, rotation = term.function.coupling, None
    if coupling == "none" or (coupling == "state" and term.size == 1):
        slope = jacobian(jnp.ones_like(v))
    elif coupling == "state" and term.size <= linalg.SMALL:
        slope, rotation = jnp.linalg.eigh(jnp.nan_to_num(step_jacobians(jacobian, v)))
    else:
        return _Linearised(term, None, rho, jacobian)
    # The curvature is ρ(1 − slope)/slope. It is negative where the function is not convex.
    least = jnp.finfo(v.dtype).eps ** 0.45
    rest = jnp.where(jnp.abs(1 - slope) < 16 * jnp.finfo(v.dtype).eps, 0, 1 - slope)
    faint = least * jnp.minimum(rho, ambient if rotation is None else jnp.min(ambient))
    metric = jnp.where(rest == 0, faint, rho * rest / jnp.maximum(slope, least))
    ratio = metric * slope / (metric * slope + rho * rest)
    return _Linearised(term, rotation, metric, lambda a: ratio * a, rest == 0)


def _solve(
    problem: Problem,
    factor: Factor,
    parts: list[_Linearised],
    rho: tuple[Array, ...],
    tol: Array,
    known: tuple[Point, Array],
) -> tuple[Point, Array]:
    """Invert the Jacobian of `_conditions`. NaN if the iteration gets nowhere near.

    Where the solution is not unique, as for a missing sample at a jump under `L1`, the Jacobian is
    singular and the iterates slide along the solutions at a steady pace. Sliding changes no
    derivative of the conditions, so it is not counted as error.
    """
    (forces, misfits), drift = known
    terms, dtype = problem.others, problem.dtype
    shifts = [m / r for m, r in zip(misfits, rho, strict=True)]
    forces = problem.forces(terms, misfits, forces)
    goal = jnp.maximum(tol / 10, 16 * jnp.finfo(dtype).eps)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, _, targets, paces, error, _, count = carry
        pulls = (
            p.outward(p.metric * (t + p.inward(e)))
            for p, t, e in zip(parts, targets, shifts, strict=True)
        )
        path, costates = kalman.solve(factor, problem.forces(terms, pulls, forces), drift)
        size = sum(jnp.sum(stiffness(t) * t.change(path) ** 2) for t in problem.quadratic)
        size, residual, inputs, moved = size + problem.start_cost(path), 0.0, [], []
        sliding, veering, new_paces = 0.0, 0.0, []
        for part, target, pace, shift, r in zip(parts, targets, paces, shifts, rho, strict=True):
            a = part.inward(part.term.change(path) - shift)
            z = part.jacobian(2 * a - target)
            dual = part.metric * (2 * a - target - z)
            residual += jnp.sum(jnp.abs(part.metric) * jnp.where(part.flat, 0, z - a) ** 2)
            new_paces.append(jnp.where(part.flat, z - a, 0))
            sliding += jnp.sum(jnp.abs(part.metric) * new_paces[-1] ** 2)
            veering += jnp.sum(jnp.abs(part.metric) * (new_paces[-1] - pace) ** 2)
            size += jnp.sum(jnp.abs(part.metric) * (z * z + (a - target) ** 2))
            inputs.append(part.outward(z + dual / r))
            moved.append(target + relaxation * (z - a))
        residual += jnp.where(veering <= _STEADY**2 * sliding, veering, sliding)
        return (
            path,
            tuple(inputs),
            costates,
            moved,
            new_paces,
            jnp.sqrt(linalg.divide(residual, size)),
            error,
            count + 1,
        )

    def unfinished(carry: tuple[Any, ...]) -> Array:
        *_, error, before, count = carry
        stalled = (error >= before) & (error < goal**0.5)
        return (count == 0) | ((error > goal) & ~stalled & (count < limit))

    direct = not any(part.metric is r for part, r in zip(parts, rho, strict=True))
    relaxation, limit = (1.0, _MAX_REFINEMENTS) if direct else (1.6, _MAX_ITERATIONS)
    zeros, endless = [jnp.zeros_like(shift) for shift in shifts], jnp.full((), jnp.inf, dtype)
    start = (
        problem.chain.zeros(),
        tuple(zeros),
        jnp.zeros_like(drift),
        zeros,
        zeros,
        endless,
        endless,
        jnp.int32(0),
    )
    path, inputs, costates, _, _, error, _, _ = lax.while_loop(unfinished, advance, start)
    result = (Point(path, inputs), costates)
    return jax.tree.map(lambda a: jnp.where(error <= jnp.maximum(1e-2, goal), a, jnp.nan), result)
