"""Lets any object with `value` and `prox` stand where a penalty is expected."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.core.markers import Free
from jaxsmooth.core.pytree import Numeric, pytree, static
from jaxsmooth.penalties.base import Penalty


@pytree
class UserPenalty(Penalty):
    """A user's penalty, as a pytree.

    If it is not one already, its float, array and `Free` attributes become leaves and the rest
    become structure. New numbers then need no new compilation, and have gradients.
    """

    numbers: Any
    kind: type | None = static()
    settings: tuple[tuple[str, Any], ...] = static()

    def unwrap(self) -> Any:
        """The user's object, holding the current numbers."""
        if self.kind is None:
            return self.numbers
        penalty: Any = object.__new__(self.kind)
        for name, value in (*self.numbers.items(), *self.settings):
            object.__setattr__(penalty, name, value)
        return penalty

    def value(self, r: Array) -> Array:
        return jnp.sum(jnp.asarray(self.unwrap().value(r), r.dtype))

    def prox(self, r: Array, step: Numeric) -> Array:
        result = jnp.asarray(self.unwrap().prox(r, jnp.reshape(step, ())), r.dtype)
        if result.shape != r.shape:
            raise ValueError(
                f"{self!r}.prox must return its argument's shape, {r.shape}, not {result.shape}."
            )
        return result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("numbers", "kind", "settings"):
            raise AttributeError(name)
        return getattr(self.unwrap(), name)

    def __repr__(self) -> str:
        return (self.kind or type(self.numbers)).__name__


def as_penalty(penalty: Any, name: str) -> Penalty:
    """`penalty` itself if it is one of ours, or else a `UserPenalty`."""
    if isinstance(penalty, type):
        raise TypeError(f"{name} is the class {penalty.__name__}; call it: {penalty.__name__}().")
    if not all(callable(getattr(penalty, method, None)) for method in ("value", "prox")):
        raise TypeError(
            f"{name} must be a penalty, with value(r) and prox(r, step) methods, "
            f"but got {penalty!r:.60}."
        )
    is_tree = not jax.tree_util.treedef_is_leaf(jax.tree.structure(penalty))
    if isinstance(penalty, Penalty) and type(penalty).__module__.startswith("jaxsmooth."):
        return penalty
    if is_tree:
        return UserPenalty(penalty, None, ())
    slots = (slot for cls in type(penalty).__mro__ for slot in getattr(cls, "__slots__", ()))
    attributes = {slot: getattr(penalty, slot) for slot in slots if not slot.startswith("__")}
    attributes |= getattr(penalty, "__dict__", {})
    numbers = {key: value for key, value in attributes.items() if _is_number(value)}
    settings = tuple((key, copy.copy(v)) for key, v in attributes.items() if key not in numbers)
    return UserPenalty(numbers, type(penalty), settings)


def _is_number(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    traceable = float | np.floating | np.ndarray | jax.Array
    return isinstance(value, Free) or (
        bool(leaves) and all(isinstance(x, traceable) for x in leaves)
    )
