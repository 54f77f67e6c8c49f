"""Values for `Free()`, and the units of real values, from the scale of the data."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.free.parameters import FreeField, free_fields, with_values
from jaxsmooth.likelihoods.gaussian import noise_level
from jaxsmooth.model.data import cast, split_missing, working_dtype
from jaxsmooth.model.description import Dynamics, Model
from jaxsmooth.model.lowering import lower
from jaxsmooth.penalties import Quadratic
from jaxsmooth.solvers.scales import Scale, term_scales, typical_of

# What a field starts from when the data say nothing of it; otherwise it is 1.
_NEUTRAL = {
    **dict.fromkeys(("drift", "offset", "mean", "state", "history", "cross_cov"), 0.0),
    **dict.fromkeys(("tau", "l1_ratio"), 0.5),
    "dof": 4.0,
    "dispersion": 10.0,
}
_WIDTHS = ("kappa", "epsilon", "radius")

# At the start, a step as large as the data's own costs this many times a residual of that size.
_STIFFNESS = 4.0


def with_starts(model: Model, series: dict[str, Any]) -> Model:
    """`model` in the data's dtype, with a value in each `Free()`. `series` is one trial's.

    It is traceable, so `vmap` gives each trial its own starts.
    """
    model = cast(model, working_dtype(series))
    if all(value is not None for _, value in free_fields(model)):
        return model
    return with_values(model, _starts(model, series), free=True)


def units(model: Model, series: dict[str, Any]) -> dict[str, Any]:
    """For each `Free`, all of which have values, a change of its raw value that is of modest size."""
    found = free_fields(model)
    if not any(field.is_real or field.domain is None for field, _ in found):
        return {field.name: 1.0 for field, _ in found}
    return _units(model, series)


@jax.jit
def _units(model: Model, series: dict[str, Any]) -> dict[str, Array]:
    found = free_fields(model)
    filled = with_values(model, {field.name: value for field, value in found})
    sizes = {name: typical_of(s.size) for name, s in _scales(filled, series).items()}
    sizes |= {name: typical_of(size) for name, size in _predictor_sizes(filled, series)}
    state = typical_of(_state_scale(filled, series).size)

    def unit(field: FreeField, value: Array) -> Array:
        if not field.is_real and field.domain is not None:
            return jnp.ones((), value.dtype)
        own = jnp.max(jnp.abs(value), initial=0)
        own = jnp.where(own > 0, own, 1)
        if field.domain is None:
            return jnp.where(jnp.all(value > 0), 1, own)
        if _attribute(field) in ("drift", "mean", "state"):
            return state
        if _attribute(field) == "offset" or field.domain == "bound":
            return sizes[_term(field)]
        return own / 4

    return {field.name: unit(field, value) for field, value in found}


@jax.jit
def _starts(model: Model, series: dict[str, Any]) -> dict[str, Array]:
    """Noise first, then the widths of penalties, then their weights: each needs those before."""
    dtype, length = working_dtype(series), len(next(iter(series.values())))
    values = {field.name: value for field, value in free_fields(model)}
    wanted = [field for field, value in free_fields(model) if value is None]

    def put(field: FreeField, value: Any) -> None:
        values[field.name] = jnp.full((length,) * field.per_step, value, dtype)

    def named(*attributes: str) -> list[FreeField]:
        return [f for f in wanted if f.domain is not None and _attribute(f) in attributes]

    for field in wanted:
        if field.domain == "bound":
            raise ValueError(f"{field.name} is Free() with no value; a bound needs one to start.")
        put(field, _NEUTRAL.get(_attribute(field), 1.0) if field.domain else 1.0)
    for field in named("cov"):
        if field.name.startswith("likelihood"):
            put(field, typical_of(noise_level(series[_term(field)])) ** 2)

    for field in named("noise_cov", "noise_gain", "cov"):
        if field.name.startswith("dynamics"):
            scale = _state_scale(with_values(model, values), series)
            step = 1 / (_STIFFNESS * typical_of(scale.curvature))
            options = {
                "noise_cov": step,
                "noise_gain": step**0.5,
                "cov": typical_of(scale.level) ** 2,
            }
            put(field, options[_attribute(field)])

    if widths := named(*_WIDTHS):
        scales = _scales(with_values(model, values), series)
        for field in widths:
            put(field, typical_of(scales[_term(field)].size))

    weights = [f for f in wanted if _attribute(f) == "beta" or f.domain is None]
    if weights := [field for field in weights if not field.name.startswith("likelihood")]:
        scales = _scales(with_values(model, values), series)
        energy = {name: typical_of(s.curvature * s.size**2) for name, s in scales.items()}
        data = typical_of(jnp.stack([energy[name] for name in series]))
        # A user's penalty is taken to grow in proportion to the first of its numbers.
        for term, field in {_term(field): field for field in reversed(weights)}.items():
            put(field, (_STIFFNESS if term.startswith("dynamics") else 0.25) * data / energy[term])
    return {field.name: values[field.name] for field in wanted}


def _attribute(field: FreeField) -> str:
    return field.name.rpartition(".")[2]


def _term(field: FreeField) -> str:
    """The name of the term that a field belongs to."""
    if field.name.startswith("dynamics"):
        return field.name.rpartition(".")[0].replace("dynamics.penalty", "dynamics")
    return field.name.rpartition(".")[0].removesuffix(".penalty")


def _scales(model: Model, series: dict[str, Any]) -> dict[str, Scale]:
    return term_scales(lower(model, split_missing(series)))


def _state_scale(model: Model, series: dict[str, Any]) -> Scale:
    """The scale of a step of the state, with the curvature that the data give it."""
    dynamics = Dynamics(model.dynamics.transition, penalty=Quadratic(0.0))
    dynamics = cast(dynamics, working_dtype(series))
    return _scales(Model(dynamics, model.likelihood), series)["dynamics"]


def _predictor_sizes(model: Model, series: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    """Terms that whiten their data know only the whitened size."""
    for name, likelihood in model.named_likelihoods().items():
        if hasattr(likelihood, "cov"):
            yield name, noise_level(series[name])
