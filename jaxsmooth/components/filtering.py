"""The Kalman filter of a Gaussian model from parts, in O(K²) a step and O(K) memory a step.

The parts apply their transitions by shifts and sums, and each measurement changes the covariance by
rank one. The flat start δ is carried beside the mean, x = a + A δ, and found at the end by least
squares (de Jong, The Diffuse Kalman Filter).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsmooth.core import linalg
from jaxsmooth.core.linalg import einsum
from jaxsmooth.core.markers import as_operator, as_rows, step_shape
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model.composite import Composite, side_by_side
from jaxsmooth.model.description import Model
from jaxsmooth.penalties.densities import LOG_TWO_PI


class Measurements(NamedTuple):
    """Independent channels: `values` = `rows` x + noise of `variances`, where `observed`."""

    rows: Array
    values: Array
    variances: Array
    observed: Array


class Pass(NamedTuple):
    """What the filter found.

    Attributes:
        errors: `(N, P, 1 + D)`: each prediction error is this times (1, δ).
        variances: `(N, P)`, theirs given δ; one where nothing is observed.
        gains: `(N, P, K)`, by which each error moves the state.
        mean, cov: `(K, 1 + D)` and `(K, K)`: the state after the last step, given δ.
    """

    errors: Array
    variances: Array
    gains: Array
    mean: Array
    cov: Array


def applies(model: Model) -> bool:
    """Whether `model` is from parts and Gaussian, with independent channels and no priors."""
    dynamics = model.dynamics
    return (
        isinstance(dynamics, Composite)
        and not model.priors
        and all(part.is_gaussian for part in dynamics.parts.values())
        and all(
            each.is_gaussian
            and len(step_shape(each.cov)) < 2  # type: ignore[attr-defined]
            and getattr(each, "cross_cov", None) is None
            for each in model.named_likelihoods().values()
        )
    )


def measurements(model: Model, data: dict[str, Data], size: int) -> Measurements:
    each = []
    for name, likelihood in model.named_likelihoods().items():
        (values, observed), width = data[name], data[name].values.shape[1]
        rows = linalg.dense(as_operator(likelihood.matrix, size))
        noise = as_rows(likelihood.cov, width)  # type: ignore[attr-defined]
        each.append((rows, values - as_rows(likelihood.offset, width), noise, observed))
    return Measurements(*map(side_by_side, zip(*each, strict=True)))


def forward(dynamics: Composite, seen: Measurements) -> Pass:
    """One pass over the data."""
    noise = step_variances(dynamics)
    first = start(dynamics, seen, noise)
    unit = np.eye(dynamics.size, dtype=bool)
    own = np.eye(1, first[0].shape[1], dtype=bool)[0]

    def update(mean: Array, cov: Array, now: Measurements) -> tuple[Array, Array, tuple]:
        pull = jnp.sum(now.rows[:, None] * cov, axis=0)
        variance = jnp.where(now.observed, jnp.sum(now.rows * pull) + now.variances, 1)
        error = jnp.where(own, now.values, 0) - jnp.sum(now.rows[:, None] * mean, axis=0)
        error, gain = jnp.where(now.observed, error, 0), jnp.where(now.observed, pull / variance, 0)
        return mean + gain[:, None] * error, cov - gain[:, None] * pull, (error, variance, gain)

    def step(carry: tuple[Array, Array], varying: tuple) -> tuple[tuple[Array, Array], tuple]:
        (mean, cov), (now, added) = (
            carry,
            jax.tree.map(_either, inputs, varying, is_leaf=lambda a: a is None),
        )
        if len(now.values) == 1:
            mean, cov, found = update(mean, cov, jax.tree.map(lambda a: a[0], now))
            found = jax.tree.map(lambda a: a[None], found)
        else:
            (mean, cov), found = lax.scan(
                lambda c, one: ((r := update(*c, one))[:2], r[2]), (mean, cov), now
            )
        cov = dynamics.advance(dynamics.advance(cov).T) + jnp.where(unit, added, 0)
        return (dynamics.advance(mean), cov), found

    inputs = (seen, noise if len(noise) == 1 else jnp.concatenate([noise[1:], noise[-1:]]))
    varying = jax.tree.map(lambda a: a if len(a) > 1 else None, inputs)
    last, found = lax.scan(step, first, varying, length=len(seen.values))
    return Pass(*found, *last)


def _either(whole: Array, row: Array | None) -> Array:
    return whole[0] if row is None else row


def step_variances(dynamics: Composite) -> Array:
    """`(1, K)` or `(N, K)`: the diagonal of the process noise."""
    count = len(dynamics.driven)
    each = as_rows(dynamics.noise_cov, count) / as_rows(dynamics.penalty.beta, count)
    return jnp.zeros((len(each), dynamics.size), each.dtype).at[:, dynamics.driven].set(each)


def start(dynamics: Composite, seen: Measurements, noise: Array) -> tuple[Array, Array]:
    """[a A] and the covariance of the first state."""
    size, dtype = dynamics.size, noise.dtype
    if (initial := dynamics.initial) is not None:
        return as_rows(initial.mean, size).T, initial.cov
    flat = ~dynamics.stationary
    mean = np.hstack([np.zeros((size, 1)), np.eye(size)[:, flat]]).astype(dtype)
    # A flat law stays flat when noise is added. Some keeps exact measurements from dividing by zero.
    reach = jnp.max(seen.rows**2, axis=(0, 1))
    typical = jnp.mean(jnp.min(seen.variances, axis=1)) + jnp.sum(jnp.min(noise, axis=0) * reach)
    cov = jnp.diag(lax.stop_gradient(flat * typical / jnp.where(reach > 0, reach, 1) / size))
    if not flat.all():
        root = linalg.inverse_lower(dynamics.whitener()[None])[0] * ~flat
        cov += einsum("ik,jk->ij", root, root)
    return jnp.asarray(mean), cov


class Start(NamedTuple):
    """The flat start given all the data: δ, and an upper triangular R with RᵀR its information."""

    mean: Array
    root: Array
    determined: Array


def flat_start(found: Pass) -> tuple[Start, Array]:
    """The start, and the errors at it in their standard deviations, `(N, P)`."""
    table = (found.errors * lax.rsqrt(found.variances)[..., None]).reshape(found.variances.size, -1)
    own, columns = table[:, 0], table[:, 1:]
    count, shape = columns.shape[1], found.variances.shape
    if not count:
        return Start(own[:0], jnp.zeros((0, 0), own.dtype), jnp.array(True)), own.reshape(shape)
    # The normal equations would lose twice the digits. After this preconditioner they lose none.
    fixed = lax.stop_gradient(jnp.pad(columns, ((0, max(count - len(columns), 0)), (0, 0))))
    rough = jnp.linalg.qr(fixed, mode="r")
    floor = 32 * jnp.finfo(own.dtype).eps * linalg.norm(rough, axis=0)[0]
    determined = ~jnp.any(jnp.abs(jnp.diagonal(rough)) <= floor)
    inverse = solve_triangular(rough, jnp.eye(count, dtype=own.dtype))
    even = einsum("nd,de->ne", columns, inverse)
    lower = jnp.linalg.cholesky(einsum("nd,ne->de", even, even))
    shift = -jax.scipy.linalg.cho_solve((lower, True), einsum("nd,n->d", even, own))
    errors = own + einsum("nd,d->n", even, shift)
    root = einsum("ed,ef->df", lower, rough)
    return Start(einsum("de,e->d", inverse, shift), root, determined), errors.reshape(shape)


def log_evidence(model: Model, data: dict[str, Data]) -> tuple[Array, Array]:
    """log p(data), with a flat start as in `laplace.log_evidence`, and whether that is determined."""
    dynamics = model.dynamics
    assert isinstance(dynamics, Composite)
    seen = measurements(model, data, dynamics.size)
    found = forward(dynamics, seen)
    begun, errors = flat_start(found)
    each = jnp.where(seen.observed, LOG_TWO_PI + jnp.log(found.variances) + errors**2, 0)
    volume = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(begun.root))))
    return -jnp.sum(each) / 2 - volume, begun.determined
