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
from jaxsmooth.core.devices import on_cpu
from jaxsmooth.core.linalg import einsum
from jaxsmooth.core.markers import as_operator, as_rows, step_shape
from jaxsmooth.kalman import Chain, Path, Scan
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.model import checks
from jaxsmooth.model.composite import Composite, side_by_side
from jaxsmooth.model.description import Model
from jaxsmooth.penalties.densities import LOG_TWO_PI
from jaxsmooth.solvers.solution import Status

_LONG = 24

Moments = tuple[Array, Array]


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
        states: `(N, K)`, smoothed, if the pass was given the pulls on them.
    """

    errors: Array
    variances: Array
    gains: Array
    mean: Array
    cov: Array
    states: Array


def saves_time(model: Model, scan: Scan) -> bool:
    """Whether this filter finds the evidence sooner than the smoother does."""
    looped = scan == "sequential" or (scan == "auto" and on_cpu())
    return saves_memory(model, scan) or (looped and _applies(model, linalg.SMALL))


def saves_memory(model: Model, scan: Scan) -> bool:
    """Whether the state is so long that the smoother's matrices for each step are worth sparing."""
    return scan != "parallel" and _applies(model, _LONG)


def _applies(model: Model, states: int) -> bool:
    """It takes a Gaussian model from parts, with independent channels and over this many `states`."""
    dynamics = model.dynamics
    return (
        isinstance(dynamics, Composite)
        and dynamics.size > states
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


def forward(
    dynamics: Composite,
    seen: Measurements,
    stop: Array | int | None = None,
    first: Moments | None = None,
    pulls: Array | None = None,
) -> Pass:
    """One pass over the data from the `first` moments, which ends at the step `stop`."""
    noise, length = step_variances(dynamics), len(seen.values)
    first = first or start(dynamics, seen, noise)
    unit, own = np.eye(dynamics.size, dtype=bool), np.arange(first[0].shape[1]) == 0

    def update(moments: Moments, now: Measurements) -> tuple[Moments, tuple[Array, ...]]:
        mean, cov = moments
        shared = jnp.sum(now.rows[:, None] * cov, axis=0)
        variance = jnp.where(now.observed, jnp.sum(now.rows * shared) + now.variances, 1)
        error = jnp.where(own, now.values, 0) - jnp.sum(now.rows[:, None] * mean, axis=0)
        error, gain = (jnp.where(now.observed, a, 0) for a in (error, shared / variance))
        return (mean + gain[:, None] * error, cov - gain[:, None] * shared), (error, variance, gain)

    def step(before: Moments, varying: tuple) -> tuple[Moments, tuple]:
        now, added, index, pull = jax.tree.map(_either, inputs, varying)
        (mean, cov), found = lax.scan(update, before, now, unroll=len(now.values) == 1)
        cov = dynamics.advance(dynamics.advance(cov).T) + jnp.where(unit, added, 0)
        after = dynamics.advance(mean), cov
        if stop is not None:
            after = jax.tree.map(lambda a, b: jnp.where(index < stop, a, b), after, before)
        state = None if pull is None else before[0][:, 0] + jnp.sum(before[1] * pull, axis=1)
        return after, (*found, state)

    leading_out = noise if len(noise) == 1 else jnp.concatenate([noise[1:], noise[-1:]])
    inputs = (seen, leading_out, jnp.arange(length), pulls)
    varying = jax.tree.map(lambda a: a if len(a) > 1 else None, inputs)
    (mean, cov), (errors, variances, gains, states) = lax.scan(step, first, varying, length=length)
    return Pass(errors, variances, gains, mean, cov, states)


def _either(whole: Array, row: Array | None) -> Array:
    return whole[0] if row is None else row


def step_variances(dynamics: Composite) -> Array:
    """`(1, K)` or `(N, K)`: the diagonal of the process noise."""
    count = len(dynamics.driven)
    each = as_rows(dynamics.noise_cov, count) / as_rows(dynamics.penalty.beta, count)
    return jnp.zeros((len(each), dynamics.size), each.dtype).at[:, dynamics.driven].set(each)


def start(dynamics: Composite, seen: Measurements, noise: Array) -> Moments:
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


def _status(
    model: Model, data: dict[str, Data], seen: Measurements, found: Pass, begun: Start
) -> Array:
    """It is imprecise if the data's rounding rivals the spread of their predictions."""
    rounding = jnp.finfo(seen.values.dtype).eps * jnp.where(seen.observed, jnp.abs(seen.values), 0)
    lost = jnp.sum(rounding * lax.rsqrt(found.variances)) / jnp.maximum(jnp.sum(seen.observed), 1)
    faults = {
        Status.INVALID_INPUT: ~checks.is_valid(model, data),
        Status.BREAKDOWN: ~jnp.isfinite(lost),
        Status.UNDETERMINED: ~begun.determined,
        Status.IMPRECISE: lost > 0.1,
    }
    codes = [np.int32(status) for status in faults]
    return jnp.select(list(faults.values()), codes, np.int32(Status.CONVERGED))


def log_evidence(model: Model, data: dict[str, Data]) -> tuple[Array, Array]:
    """log p(data), with a flat start as in `laplace.log_evidence`, and a status."""
    dynamics = model.dynamics
    assert isinstance(dynamics, Composite)
    seen = measurements(model, data, dynamics.size)
    found = forward(dynamics, seen)
    begun, errors = flat_start(found)
    each = jnp.where(seen.observed, LOG_TWO_PI + jnp.log(found.variances) + errors**2, 0)
    volume = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(begun.root))))
    return -jnp.sum(each) / 2 - volume, _status(model, data, seen, found, begun)


def predicted(model: Model, data: dict[str, Data], step: Array | int) -> tuple[Array, Array, Array]:
    """The mean and covariance of the state at `step`, from which on nothing is observed; a status."""
    dynamics = model.dynamics
    assert isinstance(dynamics, Composite)
    seen = measurements(model, data, dynamics.size)
    found = forward(dynamics, seen, step)
    begun, _ = flat_start(found)
    mean = found.mean[:, 0] + einsum("kd,d->k", found.mean[:, 1:], begun.mean)
    spread = solve_triangular(begun.root, found.mean[:, 1:].T, trans=1)
    cov = (found.cov + found.cov.T) / 2 + einsum("di,dj->ij", spread, spread)
    return mean, cov, _status(model, data, seen, found, begun)


def minimiser(model: Model, data: dict[str, Data], chain: Chain) -> tuple[Path, Array, Array]:
    """The smoothed path on `chain`, whether it is determined, and whether it kept its digits.

    A backward pass finds the data's pull r on each state (Durbin and Koopman, section 4.5). The state
    is then its prediction plus P r, with the covariances P worked out again and not stored.
    """
    dynamics = model.dynamics
    assert isinstance(dynamics, Composite)
    seen, noise = measurements(model, data, dynamics.size), step_variances(dynamics)
    found = forward(dynamics, seen)
    begun, errors = flat_start(found)
    zero, deviations = jnp.zeros((dynamics.size, 1), errors.dtype), jnp.sqrt(found.variances)
    retreat = jax.linear_transpose(dynamics.advance, zero)

    def undo(pull: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        row, gain, surprise = now
        own = surprise - jnp.sum(gain * pull)
        return pull + own * row, own

    def back(pull: Array, now: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        pull, own = lax.scan(undo, retreat(pull[:, None])[0][:, 0], now, reverse=True)
        return pull, (pull, own)

    rows = linalg.in_full(seen.rows, len(errors))
    inputs = (rows, found.gains, errors / deviations)
    pulls, own = lax.scan(back, zero[:, 0], inputs, reverse=True)[1]
    mean, cov = start(dynamics, seen, noise)
    first = einsum("kd,d->k", mean, jnp.append(1, begun.mean))[:, None], cov
    states = forward(dynamics, seen, first=first, pulls=pulls).states
    # What the states leave of each measurement must be the noise that the backward pass found.
    left = seen.values - linalg.apply(seen.rows, states) - seen.variances * own
    slack = 0.02 * deviations + 16 * jnp.finfo(left.dtype).eps * jnp.abs(seen.values)
    accurate = jnp.all(~seen.observed | (jnp.abs(left) <= slack))
    weights = as_rows(dynamics.penalty.beta, len(dynamics.driven))
    innovations = chain.used(linalg.apply_transposed(chain.noise_gain, pulls) / weights)
    if chain.start == "normal":
        begin = linalg.apply_transposed(chain.start_gain, pulls[:1])
    else:
        begin = linalg.apply(dynamics.whitener()[None], states[:1])
    return Path(chain.real(states), chain.real(innovations), begin), begun.determined, accurate
