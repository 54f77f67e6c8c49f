"""Wrappers that say how a number in a model is meant: varying in time, or to be learned."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.core.pytree import Numeric, describe, number, pytree

T = TypeVar("T")


@pytree
class PerStep:
    """Marks a matrix, offset, covariance, weight or bound as varying in time.

    `array` has the N steps on its leading axis, and each entry is read like a constant value:
    `(N,)` holds scalars, `(N, K)` vectors or diagonals, `(N, P, K)` matrices. In `Dynamics`,
    entry n leads into state n, so entry 0 is used only with `StartFrom`.
    """

    array: Numeric = number("real")

    def __repr__(self) -> str:
        return f"PerStep({describe(self.array)})"


@pytree
class Free:
    """Marks a number or array as one for `tune` or `fit` to learn, starting from `value`.

    The field it stands in supplies the domain: a `beta` stays positive, a `cov` positive definite.
    With no value, the start is a scalar taken from the data's scale. `smooth` uses the value as is.
    """

    value: Numeric = number("real", default=None)

    def __repr__(self) -> str:
        return f"Free({'' if self.value is None else describe(self.value)})"


def is_free(node: Any) -> bool:
    return isinstance(node, Free)


def is_per_step(node: Any) -> bool:
    return isinstance(node, PerStep)


def without_free(tree: T, name: str = "model") -> T:
    """Replace each `Free` by its value."""

    def unwrap(path: Any, node: Any) -> Any:
        if is_free(node) and node.value is None:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is Free() with no value. "
                "Give it one, or learn it first with tune or fit."
            )
        return node.value if is_free(node) else node

    return jax.tree.map_with_path(unwrap, tree, is_leaf=is_free)


def step_shape(value: Numeric) -> tuple[int, ...]:
    """The shape of `value` at one step."""
    return jnp.shape(value.array)[1:] if isinstance(value, PerStep) else jnp.shape(value)


def with_time_axis(value: Numeric) -> Array:
    """`value` with a leading axis of length N if it varies in time, and of length 1 if not."""
    return jnp.asarray(value.array) if isinstance(value, PerStep) else jnp.asarray(value)[None]


def entries(value: Numeric) -> Any:
    """A scalar, vector or `PerStep` of either, shaped to broadcast against an `(N, D)` array."""
    if isinstance(value, PerStep):
        return value.array[:, None] if jnp.ndim(value.array) == 1 else value.array
    return value


def as_rows(value: Numeric, size: int) -> Array:
    """A scalar, vector or `PerStep` of either, as a `(1, size)` or `(N, size)` array."""
    array = with_time_axis(value)
    return jnp.broadcast_to(array.reshape(len(array), -1), (len(array), size))


def as_operator(value: Numeric, columns: int) -> Array:
    """A scalar, diagonal, matrix or `PerStep` of one, in the form that `core.linalg` takes."""
    shape = step_shape(value)
    return with_time_axis(value) if len(shape) == 2 and shape != (1, 1) else as_rows(value, columns)
