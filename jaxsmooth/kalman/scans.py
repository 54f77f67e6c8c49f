"""Recurrences over time: as one compiled loop for CPUs, or as an associative scan."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.core import linalg, xla
from jaxsmooth.core.deferred import Function, Lift, deferred

Scan = Literal["auto", "sequential", "parallel"]
T = TypeVar("T")


_SHORTEST_FUSED = 8


def by_scan(scan: Scan, sequential: Callable[..., T], parallel: Callable[..., T], *args: Any) -> T:
    """Apply one of two equivalent functions. "auto" is sequential on CPUs alone."""
    if scan != "auto":
        return sequential(*args) if scan == "sequential" else parallel(*args)
    return deferred(
        lambda on_cpu, lift: lift(sequential if on_cpu else parallel, jax.vmap),
        lambda *args: lax.platform_dependent(*args, cpu=sequential, default=parallel),
        *args,
    )


def loop(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    inputs: Any,
    length: int,
    *,
    reverse: bool = False,
    final: bool = False,
    largest: int = linalg.SMALL,
) -> Any:
    """The outputs of `lax.scan` over operators and vectors, which keep a time axis of length 1.

    With `final`, the last carry comes first, as from `lax.scan` itself.

    XLA's CPU backend compiles a loop into one kernel only if its body is tiny, and runs the others
    op by op, 7 to 15 times slower. Here it is asked to do so if no matrix is above the `largest`
    size. Such a body may hold no library call, so `step` must keep to `core.linalg` and elementwise
    arithmetic, and take all that is traced through `inputs`.
    """

    def plain(carry: Any, inputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)

        def body(carry: Any, rows: list[Array | None]) -> tuple[Any, Any]:
            now = [a if row is None else row[None] for a, row in zip(leaves, rows, strict=True)]
            carry, outputs = step(carry, jax.tree.unflatten(structure, now))
            return carry, jax.tree.map(lambda a: a[0], outputs)

        varying = [a if len(a) > 1 else None for a in leaves]
        both = lax.scan(body, carry, varying, length=length, reverse=reverse)
        return both if final else both[1]

    def choose(on_cpu: bool, lift: Lift) -> Function:
        return xla.as_one_kernel(lift(plain, _in_turn)) if on_cpu else lift(plain, jax.vmap)

    shapes = [a.shape[1:] for a in jax.tree.leaves((carry, inputs))]
    small = all(len(shape) < 2 or max(shape) <= largest for shape in shapes)
    if xla.PRIVATE and small and length >= _SHORTEST_FUSED:
        return deferred(choose, plain, carry, inputs)
    return plain(carry, inputs)


def _in_turn(function: Function, in_axes: tuple[int | None, ...]) -> Function:
    """Like `vmap`, but one member after another: each then reads its own memory in order."""

    def mapped(*args: Array) -> Any:
        def member(rows: list[Array | None]) -> Any:
            return function(*(a if row is None else row for a, row in zip(args, rows, strict=True)))

        return lax.map(
            member, [None if i is None else a for a, i in zip(args, in_axes, strict=True)]
        )

    return mapped


def recurrence(matrix: Array, offset: Array, scan: Scan, *, reverse: bool = False) -> Array:
    """All xₙ = matrixₙ xₙ₋₁ + offsetₙ from x₋₁ = 0, or the same from the last step backwards."""
    length = len(offset)

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        x = linalg.apply(inputs[0], x) + inputs[1]
        return x, x

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return linalg.matmul(second[0], first[0]), step(first[1], second)[0]

    def sequential(matrix: Array, offset: Array) -> Array:
        return loop(step, jnp.zeros_like(offset[:1]), (matrix, offset), length, reverse=reverse)

    def parallel(matrix: Array, offset: Array) -> Array:
        return lax.associative_scan(compose, (linalg.in_full(matrix, length), offset), reverse)[1]

    return by_scan(scan, sequential, parallel, matrix, offset)
