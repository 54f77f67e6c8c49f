"""The `Free` values of a model or solver, and the unconstrained "raw" values that optimisers move."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.core import linalg, stability
from jaxsmooth.core.markers import Free, PerStep, is_free
from jaxsmooth.core.pytree import Domain, describe, pytree, static
from jaxsmooth.core.wrapping import Wrapper

T = TypeVar("T")

_UPPER = {"fraction": 1.0, "open_fraction": 1.0, "relaxation": 2.0}


class FreeField(NamedTuple):
    """Where a `Free` stands, named as the user would write it: `"dynamics.penalty.beta"`.

    `domain` is `None` in a user's penalty, which declares none.
    """

    name: str
    domain: Domain | None
    per_step: bool

    def is_matrix(self, value: Any) -> bool:
        """Whether `value` is a full covariance, and not a variance or a vector of them."""
        return self.domain == "covariance" and jnp.ndim(value) - self.per_step == 2

    @property
    def is_real(self) -> bool:
        """Whether the raw value is the value itself, and so has units."""
        return self.domain in ("real", "bound")

    @property
    def is_scale(self) -> bool:
        """Whether the raw value is a logarithm."""
        return not self.is_real and self.domain not in (*_UPPER, "stable")


def free_fields(tree: Any, name: str = "") -> list[tuple[FreeField, Any]]:
    """Every `Free` in `tree` with its value, which is `None` for `Free()`."""
    return list(_walk(_innermost(tree), name, None, False))


def with_values(tree: T, values: Mapping[str, Any], name: str = "", *, free: bool = False) -> T:
    """`tree` with the named `Free`s replaced by `values`, or if `free` by `Free`s of them."""
    leaves, structure = jax.tree.flatten(_innermost(tree), is_leaf=is_free)
    places = [i for i, leaf in enumerate(leaves) if is_free(leaf)]
    for i, (field, _) in zip(places, free_fields(tree, name), strict=True):
        if field.name in values:
            leaves[i] = Free(values[field.name]) if free else values[field.name]
    return jax.tree.unflatten(structure, leaves)


@pytree
class Parameters:
    """A model or solver, and the map between its `Free` values and raw ones. Both go by name.

    A raw value has its value's shape. It is the log of a positive number or variance, the logit of
    a fraction, and a real number as it is. A covariance is L Lᵀ with L = diag(exp(d/2)) U, where d
    is the raw diagonal and U is unit lower triangular, so that a change of units only shifts d.
    The raw upper triangle is unused. Stable coefficients have the inverse tanh of their partial
    autocorrelations.
    """

    tree: Any
    fields: tuple[FreeField, ...] = static()
    name: str = static()

    @classmethod
    def of(cls, tree: Any, name: str = "") -> "Parameters":
        """From a concrete tree in which every `Free` has a value strictly inside its domain.

        A number in a user's penalty stays positive if it starts so.
        """
        fields = []
        for field, value in free_fields(tree, name):
            if field.domain is None:
                field = field._replace(domain="positive" if np.all(value > 0) else "real")
            _check_start(field, np.asarray(value))
            fields.append(field)
        return cls(tree, tuple(fields), name)

    @property
    def start(self) -> dict[str, Any]:
        """The values that the `Free`s hold."""
        return {field.name: value for field, value in free_fields(self.tree, self.name)}

    def to_raw(self, values: Mapping[str, Any]) -> dict[str, Array]:
        return {f.name: _to_raw(f, jnp.asarray(values[f.name])) for f in self.fields}

    def to_values(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        return {f.name: _to_value(f, raw[f.name]) for f in self.fields}

    def fill(self, values: Mapping[str, Any]) -> Any:
        """The tree with `values` in place of its `Free`s."""
        return with_values(self.tree, values, self.name)

    def build(self, raw: Mapping[str, Array]) -> Any:
        """The tree at `raw`, with no `Free` left. Traceable and differentiable."""
        return self.fill(self.to_values(raw))


def _innermost(tree: T) -> T:
    """`Free(PerStep(a))` as `PerStep(Free(a))`, and a `Free` dict as a dict of `Free`s."""

    def push(node: Any) -> Any:
        if not is_free(node) or not isinstance(node.value, dict | PerStep | Free):
            return node
        return jax.tree.map(
            lambda leaf: push(leaf) if is_free(leaf) else Free(leaf), node.value, is_leaf=is_free
        )

    return jax.tree.map(push, tree, is_leaf=is_free)


def _walk(
    node: Any, name: str, domain: Domain | None, per_step: bool
) -> Iterator[tuple[FreeField, Any]]:
    if is_free(node):
        yield FreeField(name.lstrip("."), domain, per_step), node.value
        return
    if isinstance(node, PerStep):
        yield from _walk(node.array, name, domain, True)
        return
    if isinstance(node, Wrapper):
        for link in ("matrix", "offset"):
            yield from _walk(vars(node).get(link), f"{name}.{link}", "real", False)
        if node.kind is None:
            yield from _walk(node.numbers, name, None, False)
        else:
            for key in sorted(node.numbers):
                yield from _walk(node.numbers[key], f"{name}.{key}", None, False)
        return
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    domains = {f".{field.name}": field.metadata.get("domain") for field in fields}
    keyed = [f".{field.name}" for field in fields if "by_key" in field.metadata]
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        if (key := jax.tree_util.keystr(path)) in keyed:
            for own in sorted(child):
                yield from _walk(child[own], own, None, False)
        elif path:
            yield from _walk(child, name + key, domain or domains.get(key), per_step)


def _check_start(field: FreeField, value: np.ndarray) -> None:
    rule, inside = "finite", np.all(np.isfinite(value))
    if field.is_matrix(value):
        rule = "symmetric and positive definite"
        inside = inside and value.shape[-1] == value.shape[-2] and _is_definite(value)
    elif field.domain in _UPPER:
        rule = f"strictly between 0 and {_UPPER[field.domain]:g}"
        inside &= np.all((value > 0) & (value < _UPPER[field.domain]))
    elif field.domain == "stable":
        rule, inside = "as a stable autoregression", inside & bool(stability.is_stable(value))
    elif not field.is_real:
        rule, inside = "finite and above 0", inside & np.all(value > 0)
    if not inside:
        raise ValueError(
            f"{field.name} is Free, so it must start {rule}, but it is {describe(value)}."
        )


def _is_definite(cov: np.ndarray) -> Any:
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if not np.all(variances > 0):
        return False
    unit = cov / np.sqrt(variances)[..., :, None] / np.sqrt(variances)[..., None, :]
    floor = 8 * cov.shape[-1] * np.finfo(cov.dtype).eps
    return np.allclose(unit, unit.mT, atol=1e-3) and np.all(np.linalg.eigvalsh(unit) > floor)


def _to_raw(field: FreeField, value: Array) -> Array:
    if field.is_real:
        return value
    if field.domain == "stable":
        return jnp.arctanh(stability.to_partials(value.reshape(-1))).reshape(value.shape)
    if field.domain in _UPPER:
        return jnp.log(value) - jnp.log(_UPPER[field.domain] - value)
    if not field.is_matrix(value):
        return jnp.log(value)
    root = jnp.linalg.cholesky(value)
    pivots = jnp.diagonal(root, axis1=-2, axis2=-1)[..., None]
    return jnp.where(np.eye(value.shape[-1], dtype=bool), 2 * jnp.log(pivots), root / pivots)


def _to_value(field: FreeField, raw: Array) -> Array:
    if field.is_real:
        return raw
    if field.domain == "stable":
        partials = jnp.tanh(raw.reshape(-1)) * (1 - 8 * jnp.finfo(raw.dtype).eps)
        return stability.from_partials(partials).reshape(raw.shape)
    if field.domain in _UPPER:
        eps = jnp.finfo(raw.dtype).eps
        return _UPPER[field.domain] * jnp.clip(jax.nn.sigmoid(raw), eps, 1 - eps)
    if not field.is_matrix(raw):
        return jnp.exp(raw)
    pivots = jnp.exp(jnp.diagonal(raw, axis1=-2, axis2=-1) / 2)[..., None]
    root = pivots * jnp.where(np.eye(raw.shape[-1], dtype=bool), 1, jnp.tril(raw))
    return linalg.einsum("...ik,...jk->...ij", root, root)
