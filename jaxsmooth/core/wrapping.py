"""Lets an object of the user's own class, which need not be a pytree, live in one."""

import copy
from typing import Any

import jax
import numpy as np

from jaxsmooth.core.markers import Free

Settings = tuple[tuple[str, Any], ...]


class Wrapper:
    """Holds the object as traced `numbers`, and a static `kind` and `settings`.

    New numbers then need no new compilation, and have gradients. A pytree is kept whole in
    `numbers`, with no `kind`.
    """

    numbers: Any
    kind: type | None
    settings: Settings

    def unwrap(self) -> Any:
        """The user's object, holding the current numbers."""
        if self.kind is None:
            return self.numbers
        own: Any = object.__new__(self.kind)
        for name, value in (*self.numbers.items(), *self.settings):
            object.__setattr__(own, name, value)
        return own

    def supplies(self, method: str) -> bool:
        """Whether the user wrote this method. One inherited from a built-in class does not count."""
        found = getattr(self.kind or type(self.numbers), method, None)
        return callable(found) and not getattr(found, "__module__", "").startswith("jaxsmooth.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("numbers", "kind", "settings"):
            raise AttributeError(name)
        return getattr(self.unwrap(), name)

    def __repr__(self) -> str:
        return (self.kind or type(self.numbers)).__name__


def taken_apart(own: object, without: tuple[str, ...] = ()) -> tuple[Any, type | None, Settings]:
    """The fields of a `Wrapper`. Float, array and `Free` attributes are the numbers."""
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(own)):
        return own, None, ()
    slots = (slot for cls in type(own).__mro__ for slot in getattr(cls, "__slots__", ()))
    attributes = {slot: getattr(own, slot) for slot in slots if not slot.startswith("__")}
    attributes |= getattr(own, "__dict__", {})
    attributes = {key: value for key, value in attributes.items() if key not in without}
    numbers = {key: value for key, value in attributes.items() if _is_number(value)}
    settings = tuple((key, copy.copy(v)) for key, v in attributes.items() if key not in numbers)
    return numbers, type(own), settings


def _is_number(value: object) -> bool:
    leaves = jax.tree.leaves(value)
    traceable = float | np.floating | np.ndarray | jax.Array
    return isinstance(value, Free) or (
        bool(leaves) and all(isinstance(x, traceable) for x in leaves)
    )
