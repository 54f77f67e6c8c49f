"""A function whose implementation is chosen at lowering, when the platform is known.

`lax.platform_dependent` traces every branch. For an associative scan that takes seconds, which a
CPU user would pay for code that never runs; here only the chosen implementation is traced.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsmooth.core.devices import device_of

Function = Callable[..., Any]

# `lift(function, batcher)` adapts a function of the original arguments to flat arguments with
# whatever batch axes `vmap` has added since, using `batcher(function, in_axes)` for each axis.
Lift = Callable[[Function, Function], Function]
Chooser = Callable[[bool, Lift], Function]


def deferred(choose: Chooser, differentiable: Function, *args: Any) -> Any:
    """`choose(on_cpu, lift)` applied to `args`, with the derivatives of `differentiable(*args)`.

    All the functions must return the same values, and close over nothing that is traced.
    """
    leaves, structure = jax.tree.flatten(args)
    results = []

    @functools.cache
    def lift(function: Function, batcher: Function | None = None) -> Function:
        def call(*leaves: Any) -> list[Any]:
            outputs, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            results.append(result)
            return outputs

        return jax.jit(call)

    @jax.custom_jvp
    def run(*leaves: Any) -> list[Any]:
        return list(_primitive.bind(*leaves, choose=choose, lift=lift))

    run.defjvp(lambda primals, tangents: jax.jvp(lift(differentiable), primals, tangents))
    outputs = run(*map(jnp.asarray, leaves))
    return jax.tree.unflatten(results[0], outputs)


def _shapes(*avals: Any, choose: Chooser, lift: Lift) -> Any:
    return jax.make_jaxpr(choose(True, lift))(*avals).out_avals


def _lower(on_cpu: bool, context: Any, *args: Any, choose: Chooser, lift: Lift) -> Any:
    return mlir.lower_fun(choose(on_cpu, lift), multiple_results=True)(context, *args)


def _evaluate(*args: Any, choose: Chooser, lift: Lift) -> Any:
    return choose(device_of(args).platform == "cpu", lift)(*args)


def _batch(args: Any, axes: Any, *, choose: Chooser, lift: Lift) -> tuple[Any, list[int]]:
    args = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True)]
    leading = tuple(None if axis is None else 0 for axis in axes)

    @functools.cache
    def lift_batch(function: Function, batcher: Function) -> Function:
        return jax.jit(batcher(lift(function, batcher), leading))

    outputs = _primitive.bind(*args, choose=choose, lift=lift_batch)
    return outputs, [0] * len(outputs)


_primitive = Primitive("deferred")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, functools.partial(_lower, False))
mlir.register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_primitive] = _batch
