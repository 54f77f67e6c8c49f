"""What the Hessian at the maximum says: standard errors, and values that cannot be identified."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth.fitting.objective import Layout, Raw
from jaxsmooth.fitting.search import Search
from jaxsmooth.free.parameters import Parameters
from jaxsmooth.model.description import Model

# A positive value with less curvature than this in its log has gone to zero or infinity.
_LEVEL = 0.01
_SCALES = ("dynamics.noise_cov", "dynamics.noise_gain", "dynamics.penalty.beta")


class Diagnosis(NamedTuple):
    """`errors` are `(B, ...)` by name. `at_limit` names values whose best is zero or infinite."""

    errors: dict[str, np.ndarray]
    unidentified: tuple[str, ...]
    at_limit: tuple[str, ...]


def with_scale_fixed(layout: Layout, model: Model) -> tuple[Layout, tuple[str, ...]]:
    """Hold the process noise if it and every gain are free under a flat start, and name them.

    The evidence of a flat start then grows without end as the state's unit shrinks.
    """
    gains = tuple(f"{name}.matrix" for name in model.named_likelihoods())
    noise = next((name for name in _SCALES if name in layout.moving), None)
    anchored = model.dynamics.initial is not None or model.priors
    if anchored or noise is None or not all(name in layout.moving for name in gains):
        return layout, ()
    moving = layout.moving[noise].copy()
    moving.flat[0] = False
    return dataclasses.replace(layout, moving=layout.moving | {noise: moving}), (noise, *gains)


def diagnose(search: Search, layout: Layout) -> Diagnosis:
    resolution, curvatures = search.resolution, search.curvatures()
    level = np.abs(curvatures) < np.where(search.is_log, _LEVEL, 10 * resolution.faint)
    scales = np.sqrt(np.where(level, 1, np.abs(curvatures)))[:, :, None]
    apart = level[:, :, None] | level[:, None, :]
    unit = np.where(apart, np.eye(len(search.is_log)), search.hessian / scales / scales.mT)
    values, vectors = np.linalg.eigh(unit)
    ridge = values < resolution.collinear
    on_ridge = np.sum(vectors**2 * ridge[:, None], axis=2) > 0.01
    root = vectors / scales / np.sqrt(np.where(ridge, np.inf, values))[:, None]

    errors, unknown = {}, level | on_ridge
    changes = [layout.raw(unit[None]) for unit in np.eye(len(search.is_log))]
    directions = {n: np.stack([c[n] - a for c in changes], 1) for n, a in layout.origin.items()}
    slopes = jax.device_get(_slopes(layout.parameters, layout.raw(search.x), directions))
    for name, slope in slopes.items():
        error = np.linalg.norm(np.einsum("bp...,bpq->b...q", slope, root), axis=-1)
        errors[name] = np.where(np.einsum("bp...,bp->b...", slope != 0, unknown), np.inf, error)

    def named(which: np.ndarray) -> tuple[str, ...]:
        return tuple(dict.fromkeys(np.array(layout.names)[np.any(which, axis=0)].tolist()))

    level &= search.converged[:, None]
    idle = level & ~search.ever_curved
    on_ridge &= search.converged[:, None] | np.any(ridge & (np.abs(values) < 1e-2), 1)[:, None]
    return Diagnosis(errors, named(on_ridge | idle), named(level & ~idle))


@jax.jit
def _slopes(parameters: Parameters, raw: Raw, directions: Raw) -> Raw:
    """The derivatives `(B, p, ...)` of the values along p directions."""

    def along(raw: Raw, direction: Raw) -> Raw:
        return jax.jvp(parameters.to_values, (raw,), (direction,))[1]

    return jax.vmap(jax.vmap(along, (None, 0)))(raw, directions)
