"""One channel of a spectrogram: from its samples to a problem, and from the solution to a picture."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth.core.markers import Free, PerStep
from jaxsmooth.core.pytree import Numeric
from jaxsmooth.model.description import Dynamics, Model, Normal
from jaxsmooth.penalties import Nuclear
from jaxsmooth.recipes import doubts
from jaxsmooth.recipes.spectrogram import models
from jaxsmooth.recipes.spectrogram.grid import WIDE_GUARD, Grid
from jaxsmooth.recipes.spectrogram.ridges import adapted_walks
from jaxsmooth.recipes.spectrogram.signal import Floor, bridged, least_level, noise_floor
from jaxsmooth.recipes.spectrogram.tuning import tuned_beta
from jaxsmooth.recipes.spectrogram.walks import Fit, Walks
from jaxsmooth.solvers.options import ADMM

# Windows this many times noisier than usual are bridged, for the search for ridges.
_SWAMPED = 3.0


class Options(NamedTuple):
    prior: models.Prior
    beta: float | Free | None
    timescale: float | None
    solver: ADMM | None
    progress: bool | None


class Posed(NamedTuple):
    """A model and its `(N, P)` data, whose coefficients have the `unit`: a scalar, or `(F,)`."""

    model: Model
    y: np.ndarray
    unit: Numeric
    grid: Grid


class Channel(NamedTuple):
    """The problem of the `papers`, and the one that is `solved`: the same, if β is given.

    Any `walks` stand for the dynamics of the second.
    """

    papers: Posed
    solved: Posed
    mean: float
    noise: np.ndarray
    walks: Walks | None = None


def prepared(
    column: np.ndarray, grid: Grid, noise: np.ndarray | str | None, options: Options
) -> Channel:
    """`noise` is `None`, "local", or an array of one level or of one for each window."""
    prior, beta, timescale, solver, progress = options
    dtype = jax.dtypes.canonicalize_dtype(column.dtype if column.dtype.kind == "f" else float)
    whole = bridged(column, grid)
    passed = whole.filtered(grid).samples
    if isinstance(noise, np.ndarray):
        scale = float(np.median(noise))
        floor = Floor(np.zeros(1), np.array([scale]), scale, noise / scale)
    else:
        floor = noise_floor(whole, grid)
        scale = max(floor.level, least_level(passed))
    swell = np.ones(1) if noise is None else floor.swell
    cov = PerStep(swell**2) if len(swell) > 1 else 1.0
    swell = np.broadcast_to(swell, grid.windows(len(column)))

    def build(weight: float) -> Model:
        return models.build(prior, grid, weight, cov, timescale)

    weight = models.default_beta(prior, grid, np.sum(~whole.missing) / grid.width, timescale)
    if isinstance(beta, Free):
        centred = ((column - whole.mean) / scale).astype(dtype)
        beta = tuned_beta(build, weight, beta, centred, swell, grid, solver, progress)
    model = build(weight if beta is None else beta)
    papers = Posed(model, grid.cut(passed / scale).astype(dtype), scale, grid)
    if beta is not None:
        return Channel(papers, papers, whole.mean, scale * swell)

    if prior == "group":
        grid = grid.guarded(WIDE_GUARD)
        model = build(weight)
    white = whole.filtered(grid, floor)
    y, dynamics, walks = grid.cut(white.samples).astype(dtype), model.dynamics, None
    if prior == "group":
        swamped = np.repeat(swell > _SWAMPED, grid.width)[: len(column)]
        if swamped.any() and not np.all(swamped | whole.missing):
            white = bridged(np.where(swamped, np.nan, white.samples), grid)
        walks = adapted_walks(white, np.minimum(swell, _SWAMPED), grid, dtype)
        if solver is not None:
            dynamics, walks = walks.dynamics(), None
    elif prior == "low_rank":
        dynamics = Dynamics(penalty=Nuclear(weight), initial=Normal(0.0, 1 + float(np.nanvar(y))))
    solved = Posed(dataclasses.replace(model, dynamics=dynamics), y, floor.at(grid.fitted), grid)
    return Channel(papers, solved, whole.mean, scale * swell, walks)


def attributes(channel: Channel, fit: Fit, samples: int) -> tuple[dict[str, Numeric], str | None]:
    """Its attributes of the `Spectrogram`, and any doubt."""
    found, (_, y, unit, grid) = fit.coefficients, channel.solved
    power = np.nanmean(y**2)
    if np.max(np.abs(found)) ** 2 < 1e-8 * power:  # the solver's residue of an exact zero
        found[:] = 0
    remedy = "Lower beta or noise, or leave them out."
    doubt = doubts.all_zero(found, y, "the spectrogram", remedy)
    typical = np.mean((channel.noise / channel.papers.unit) ** 2)
    if not doubt and fit.converged and power > 10 * typical:
        left = np.nanmean((y - grid.synthesise(found)) ** 2) / power
        if left > 0.8:
            doubt = f"The fit leaves out {left:.0%} of a signal far above its noise. {remedy}"

    found = (found * np.asarray(unit, y.dtype))[:, grid.shown]
    # At 0 Hz and at fs/2 the sine is zero at every sample, and the cosine's mean square is 1.
    doubled = 2 * np.array(grid.cycles[grid.shown])
    is_real = np.isclose(doubled, np.round(doubled), rtol=0, atol=1e-12)
    found.imag[:, is_real] = 0
    summed = grid.synthesise(found, grid.shown).ravel()[:samples]
    return {
        "power": (np.abs(found) ** 2 * np.where(is_real, 1, 0.5).astype(y.dtype)).T,
        "coefficients": found.T,
        "reconstruction": summed + (channel.mean if doubled[0] == 0 else 0.0),
        "noise": channel.noise,
        "beta": models.beta_of(channel.papers.model),
        "converged": fit.converged,
        "iterations": fit.iterations,
        "model": channel.papers.model,
        "y": channel.papers.y,
        "scale": channel.papers.unit,
    }, doubt
