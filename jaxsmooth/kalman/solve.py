"""Two affine recurrences that turn forces into the minimising path, given a factor.

With sₙ the force on xₙ of everything from step n on,

    backward:  p = sₙ − Sₙbₙ,   e = gₙ + Bₙᵀp,   kₙ = Gₙ⁻¹e,   sₙ₋₁ = hₙ₋₁ + Aₙᵀ(p − Lₙᵀe)
    forward:   wₙ = kₙ − LₙAₙxₙ₋₁,   xₙ = Aₙxₙ₋₁ + Bₙwₙ + bₙ
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.core import linalg
from jaxsmooth.core.derivatives import sparse_jvp, symmetric_solve
from jaxsmooth.core.linalg import apply, apply_transposed
from jaxsmooth.kalman.chain import Path, optimality
from jaxsmooth.kalman.factor import Factor
from jaxsmooth.kalman.scans import Scan, by_scan, loop, recurrence


class _Gains(NamedTuple):
    transition: Array
    noise_gain: Array
    information: Array
    feedback: Array
    noise_cov: Array


def solve(factor: Factor, forces: Path, drift: Array | None = None) -> tuple[Path, Array]:
    """The minimising path and the constraint's multipliers `(N, K)`, in O(N K²).

    `drift` is `(N, K)`; `None` is zero. The system is symmetric, so derivatives of any order, in
    the forces, the chain and the weights, are further solves with the same factor.
    """
    return _differentiable(
        factor, forces, jnp.zeros_like(forces.states) if drift is None else drift
    )


@jax.custom_jvp
def _differentiable(factor: Factor, forces: Path, drift: Array) -> tuple[Path, Array]:
    return _solve(factor, forces, drift)


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    factor, solution = primals[0], _differentiable(*primals)

    def imbalance(inputs: tuple[Any, ...]) -> tuple[Path, Array]:
        needed = optimality(inputs[0].chain, inputs[0].weights, *solution)
        return jax.tree.map(jnp.subtract, inputs[1:], needed)

    return solution, symmetric_solve(
        lambda unknowns: optimality(factor.chain, factor.weights, *unknowns),
        lambda known: _solve(factor, *known),
        sparse_jvp(imbalance, primals, tangents),
    )


_differentiable.defjvp(_jvp, symbolic_zeros=True)


@jax.jit
def _solve(factor: Factor, forces: Path, drift: Array) -> tuple[Path, Array]:
    if linalg.is_diagonal(factor.information):
        # Vectorising all but the bare recurrence leaves one multiply-add in the loop.
        path, pulls = _vectorised(factor, forces, drift, factor.scan)
    else:
        path, pulls = by_scan(factor.scan, _looped, _vectorised, factor, forces, drift)
    return path, pulls - apply(factor.information, path.states)


def _gains(factor: Factor) -> _Gains:
    chain = factor.chain
    return _Gains(
        chain.transition, chain.noise_gain, factor.information, factor.feedback, factor.noise_cov
    )


def _backward(gains: _Gains, pull: Array, force: Array, drift: Array) -> tuple[Array, Array]:
    """What sₙ adds to sₙ₋₁, and kₙ."""
    pull = pull - apply(gains.information, drift)
    on_noise = force + apply_transposed(gains.noise_gain, pull)
    passed = pull - apply_transposed(gains.feedback, on_noise)
    return apply_transposed(gains.transition, passed), apply(gains.noise_cov, on_noise)


def _forward(gains: _Gains, state: Array, push: Array, drift: Array) -> tuple[Array, Array]:
    """xₙ and wₙ from xₙ₋₁ and kₙ."""
    moved = apply(gains.transition, state)
    innovation = push - apply(gains.feedback, moved)
    return moved + apply(gains.noise_gain, innovation) + drift, innovation


def _begin(
    factor: Factor, forces: Path, drift: Array, pulls: Array, pushes: Array
) -> tuple[Array, Array, Array]:
    """u, and the k and b with which the forward pass yields x₀ from x₋₁ = 0."""
    chain = factor.chain
    if chain.start == "step":
        return jnp.zeros_like(forces.start), pushes, drift
    pull = pulls[:1] - apply(factor.information[:1], drift[:1])
    start = apply(factor.start_cov, forces.start + apply_transposed(chain.start_gain, pull))
    first = drift[:1] + apply(chain.start_gain, start)
    return start, chain.used(pushes), jnp.where(linalg.after_first(chain.length), drift, first)


def _looped(factor: Factor, forces: Path, drift: Array) -> tuple[Path, Array]:
    gains, length, zero = _gains(factor), factor.chain.length, jnp.zeros_like(drift[:1])

    def backward(later: Array, now: tuple[_Gains, Array, Array, Array]) -> tuple[Array, object]:
        gains, on_state, on_noise, drift = now
        earlier, push = _backward(gains, on_state + later, on_noise, drift)
        return earlier, (on_state + later, push)

    def forward(state: Array, now: tuple[_Gains, Array, Array]) -> tuple[Array, object]:
        state, innovation = _forward(now[0], state, now[1], now[2])
        return state, (state, innovation)

    inputs = (gains, forces.states, forces.innovations, drift)
    pulls, pushes = loop(backward, zero, inputs, length, reverse=True)
    start, pushes, drift = _begin(factor, forces, drift, pulls, pushes)
    states, innovations = loop(forward, zero, (gains, pushes, drift), length)
    return Path(states, innovations, start), pulls


def _vectorised(
    factor: Factor, forces: Path, drift: Array, scan: Scan = "parallel"
) -> tuple[Path, Array]:
    gains, closed = _gains(factor), factor.closed_loop()
    added, _ = _backward(gains, forces.states, forces.innovations, drift)
    passed = recurrence(linalg.transpose(closed), added, scan, reverse=True)
    pulls = forces.states + linalg.following(passed)
    _, pushes = _backward(gains, pulls, forces.innovations, drift)
    start, pushes, drift = _begin(factor, forces, drift, pulls, pushes)
    states = recurrence(closed, apply(gains.noise_gain, pushes) + drift, scan)
    _, innovations = _forward(gains, linalg.previous(states), pushes, drift)
    return Path(states, innovations, start), pulls
