"""A likelihood from the user's own function."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.core import linalg
from jaxsmooth.core.pytree import number, pytree, static
from jaxsmooth.likelihoods.base import Data, Likelihood
from jaxsmooth.penalties.base import Requirement
from jaxsmooth.penalties.smooth import Smooth, SmoothSteps
from jaxsmooth.penalties.term import Term


@pytree
class Custom(Likelihood):
    """Any smooth convex `loss(eta, y)` written in JAX, finite for every `eta`.

    By default it takes and returns scalars, and is applied to each observed entry. With
    `elementwise=False` it takes a step's two vectors, which may differ in length, and returns a
    scalar, as a softmax needs; a step must then be missing whole or not at all.

    If `params` is given (a number, an array or a dict of them), the call is `loss(eta, y, params)`.
    Changing `params` needs no new compilation, and they have gradients; a new `loss` compiles anew.
    """

    loss: Callable[..., Array] = static()
    params: Any = number("real", default=None)
    elementwise: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(
                f"Custom.loss must be a function of (eta, y), but got {self.loss!r:.60}."
            )

    def predictors(self, columns: int) -> int | None:
        return columns if self.elementwise else None

    def terms(self, data: Data, states: int, name: str) -> tuple[Term, ...]:
        observed = data.observed if self.elementwise else jnp.all(data.observed, 1, keepdims=True)
        # The loss may be undefined at zero, so a missing entry borrows its channel's first value.
        first = jnp.take_along_axis(data.values, jnp.argmax(data.observed, axis=0)[None], axis=0)
        first = jnp.where(jnp.any(data.observed, axis=0), first, 1)
        kind = _EntryLoss if self.elementwise else _StepLoss
        loss = kind(jnp.where(observed, data.values, first), self.params, self.loss)
        return (self.on_predictor(loss, observed, states, name),)

    def requirements(self, data: Data, name: str) -> Iterator[Requirement]:
        if not self.elementwise:
            whole = data.observed == data.observed[:, :1]
            rule = "missing in whole steps only, for a Custom likelihood with elementwise=False"
            yield Requirement(name, rule, whole, jnp.where(data.observed, data.values, jnp.nan))


class _UserLoss(Smooth):
    values: Array
    params: Any
    loss: Callable[..., Array]

    def _one(self, eta: Array, y: Array) -> Array:
        value = self.loss(eta, y) if self.params is None else self.loss(eta, y, self.params)
        if jnp.size(value) != 1:
            raise ValueError(f"Custom.loss must return a scalar, not shape {jnp.shape(value)}.")
        return jnp.reshape(value, ()).astype(eta.dtype)

    def guess(self, r: Array) -> Array:
        """A prox step from zero, long enough to reach the data."""
        reach, slope = 1 + jnp.abs(self.values), jnp.abs(self.slope(r))
        if self.coupling == "state":
            reach, slope = linalg.norm(reach, axis=1), linalg.norm(slope, axis=1)
        return self.prox(r, linalg.divide(3 * reach, slope, 1.0))

    def excess(self, r: Array) -> Array:
        """The least value is unknown: take what a Newton step would gain, if less than the loss."""
        losses = jnp.abs(self.losses(r))
        gain = linalg.divide(self.slope(r) ** 2, 2 * linalg.diagonal(self.curvature(r)), jnp.inf)
        if gain.shape != losses.shape:
            gain = jnp.sum(gain, axis=1, keepdims=True)
        return jnp.minimum(losses, jnp.abs(gain))


@pytree
class _EntryLoss(_UserLoss):
    values: Array
    params: Any
    loss: Callable[..., Array] = static()

    def losses(self, r: Array) -> Array:
        return jax.vmap(jax.vmap(self._one))(r, self.values)


@pytree
class _StepLoss(_UserLoss, SmoothSteps):
    values: Array
    params: Any
    loss: Callable[..., Array] = static()

    def losses(self, r: Array) -> Array:
        return jax.vmap(self._one)(r, self.values)[:, None]
