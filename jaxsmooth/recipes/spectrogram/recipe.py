"""`spectrogram`: Fourier coefficients that change over time, under a prior that makes them sparse."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

from jaxsmooth.batch.smoothing import smooth_batch
from jaxsmooth.core.arguments import check_choice, check_positive
from jaxsmooth.core.markers import Free, PerStep
from jaxsmooth.core.pytree import is_traced
from jaxsmooth.core.tables import as_array
from jaxsmooth.likelihoods.fourier import synthesise
from jaxsmooth.model.description import Model
from jaxsmooth.plot import spectra
from jaxsmooth.plot.axes import Axes
from jaxsmooth.recipes.spectrogram import models
from jaxsmooth.recipes.spectrogram.grid import Grid, make_grid
from jaxsmooth.recipes.spectrogram.signal import condition
from jaxsmooth.recipes.spectrogram.tuning import tuned_beta
from jaxsmooth.smoothing import smooth
from jaxsmooth.solvers.options import ADMM
from jaxsmooth.solvers.solution import Solution, Status

# Channels are solved together until they hold this many coefficients.
_BATCH_COEFFICIENTS = 2**24


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrogram:
    """F frequencies in N windows of P samples. All arrays are NumPy's.

    For a signal of shape `(M, C)`, `reconstruction` is `(M, C)` and `noise` is `(N, C)`; the other
    attributes from `power` on gain a leading axis of channels, and `model` is a list.

    Attributes:
        frequencies: `(F,)`, in Hz.
        times: `(N,)`, the middle of each window in seconds. The last window may be shorter.
        resolution: in Hz.
        window, duration: in seconds.
        channels: the names of a DataFrame's columns, or else their positions.
        power: `(F, N)`, in the signal's unit squared: a tone of amplitude A has A²/2.
        coefficients: `(F, N)`, complex. At time t the signal is its mean plus Re Σ c exp(2πi f t).
        reconstruction: `(M,)`, that sum, gaps included. The mean is left out unless 0 Hz is shown.
        noise: `(N,)`, each window's noise as a standard deviation in the signal's unit.
        beta: the weight of the prior.
        converged, iterations: the solver's.
        model, y, scale: `smooth(model, y)` solves the same problem. `y` is `(N, P)`: the
            signal less its mean, filtered to the band, and divided by `scale`.
    """

    frequencies: np.ndarray
    times: np.ndarray
    resolution: float
    window: float
    duration: float
    channels: tuple[Any, ...]
    power: np.ndarray
    coefficients: np.ndarray
    reconstruction: np.ndarray
    noise: np.ndarray
    beta: Any
    converged: Any
    iterations: Any
    model: Any
    y: np.ndarray
    scale: Any

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the power in dB, with the options of `jaxsmooth.plot.spectrogram`."""
        return spectra.spectrogram(self, ax, **options)

    def __repr__(self) -> str:
        low, high = self.frequencies[[0, -1]]
        if self.power.ndim == 3:
            ending = f"{np.sum(self.converged)} of {len(self.power)} channels converged"
        else:
            ending = f"beta={self.beta:.3g}, {'converged' if self.converged else 'NOT converged'}"
        return (
            f"Spectrogram({len(self.frequencies):,} frequencies from {low:g} to {high:g} Hz, "
            f"{len(self.times):,} windows of {self.window:.3g} s, {ending})"
        )


class _Problem(NamedTuple):
    """One channel's."""

    model: Model
    data: np.ndarray
    scale: float
    mean: float
    noise: np.ndarray


def spectrogram(
    signal: Any,
    fs: float,
    *,
    resolution: float | None = None,
    window: float | None = None,
    band: tuple[float, float] | None = None,
    frequencies: Any = None,
    prior: models.Prior = "group",
    beta: float | Free | None = None,
    noise: Any = None,
    timescale: float | None = None,
    solver: ADMM | None = None,
    progress: bool | None = None,
) -> Spectrogram:
    """A denoised spectrogram, whose windows may be shorter than its resolution would need.

    It prepares the signal with NumPy. For `jit` or `grad`, use `smooth` on the result's `model`.

    Args:
        signal: `(M,)`, or `(M, C)` for C channels, each fitted on its own. NaN marks a gap.
        fs: the sampling rate in Hz.
        resolution: the spacing of the frequencies in Hz; by default, from `fs`, `band` and M.
        window: the time step in seconds, rounded to whole samples. By default it is an eighth of
            1/`resolution`, or a quarter for a long recording.
        band: `(low, high)` in Hz. What lies outside is filtered out before the fit.
        frequencies: any increasing list in Hz, in place of `band` and an even spacing.
        prior: "group" for a few rhythms that wax and wane, "low_rank" for frequencies that change
            together (both Schamberg et al.), or "sparse" for tones that come and go (Gao et al.).
        beta: the prior's weight, for a signal in units of its noise; larger is sparser. By default
            it is set to hold back the noise. `Free()` tunes it on held-out windows.
        noise: its standard deviation in the signal's unit; by default, from the spectrum's median.
            "local" estimates it for each window, which discounts broadband artefacts. An array is
            `(N,)`, one for each of the N = ⌈M/P⌉ windows of P samples, or `(1, C)` or `(N, C)`.
        timescale: for the "sparse" prior, the seconds over which its Gaussian dynamics smooth the
            coefficients; by default 0.2/`resolution`.
        solver: an `ADMM`, to change its tolerance or iteration limit.
        progress: whether tuning and many channels show a bar; by default, in a terminal or notebook.

    Returns:
        A `Spectrogram`, with `frequencies` `(F,)`, `times` `(N,)` and `power` `(F, N)`.

    >>> import numpy as np
    >>> tone = 2 * np.sin(2 * np.pi * 12 * np.arange(1000) / 100)
    >>> result = spectrogram(tone, fs=100, resolution=1.0)
    >>> float(result.frequencies[result.power[:, 40].argmax()])
    12.0
    """
    if is_traced((signal, fs, resolution, window, band, frequencies, beta, noise, timescale)):
        raise TypeError(
            "spectrogram cannot run under jit, grad or vmap. Pass channels as columns, or "
            "transform smooth(result.model, result.y)."
        )
    samples = _checked_signal(signal)
    columns = samples.reshape(len(samples), -1).T
    grid = make_grid(len(samples), fs, resolution, window, band, frequencies)
    _check_options(prior, beta, timescale, solver)
    length = grid.windows(len(samples))
    levels = _noise_levels(noise, length, len(columns))

    def problem(column: np.ndarray, level: Any) -> _Problem:
        return _problem(column, grid, level, prior, beta, timescale, solver, progress)

    size = max(_BATCH_COEFFICIENTS // (2 * len(grid.fitted) * length), 1)
    fields: dict[str, Any] = {}
    for first in range(0, len(columns), size):
        problems = list(map(problem, columns[first : first + size], levels[first : first + size]))
        for index, found in enumerate(
            _solved(problems, grid, len(samples), solver, progress), first
        ):
            for name, value in found.items():
                if name not in fields:
                    like = np.asarray(value)
                    fields[name] = np.empty((len(columns), *like.shape), like.dtype)
                fields[name][index] = value

    if samples.ndim == 1:
        fields = {name: a[0] if a.ndim > 1 else a.item() for name, a in fields.items()}
    else:
        fields |= {name: fields[name].T for name in ("reconstruction", "noise")}
        fields["model"] = list(fields["model"])
    edges = np.minimum(np.arange(length + 1) * grid.width, len(samples)) / grid.fs
    times, step = (edges[:-1] + edges[1:]) / 2, grid.width / grid.fs
    names = tuple(getattr(signal, "columns", range(len(columns))))
    duration = float(edges[-1])
    return Spectrogram(grid.frequencies, times, grid.resolution, step, duration, names, **fields)


def _problem(
    column: np.ndarray,
    grid: Grid,
    level: Any,
    prior: models.Prior,
    beta: Any,
    timescale: float | None,
    solver: ADMM | None,
    progress: bool | None,
) -> _Problem:
    channel, length = condition(column, grid), grid.windows(len(column))
    dtype = jax.dtypes.canonicalize_dtype(column.dtype if column.dtype.kind == "f" else float)
    if isinstance(level, np.ndarray):
        scale = float(np.median(level))
    else:
        scale, level = channel.level, channel.local if level else np.array([channel.level])
    data = grid.cut(channel.samples / scale).astype(dtype)

    cov = PerStep((level / scale) ** 2) if len(level) > 1 else 1.0
    windows = np.count_nonzero(~np.isnan(column)) / grid.width
    default = models.default_beta(prior, grid, windows, timescale)
    if isinstance(beta, Free):
        start = Free(default if beta.value is None else beta.value)
        free = models.build(prior, grid, start, cov, timescale)
        centred = (column.astype(float) - channel.mean) / scale
        beta = tuned_beta(free, centred, scale / level, grid, solver, dtype, progress)
    model = models.build(prior, grid, default if beta is None else beta, cov, timescale)
    return _Problem(model, data, scale, channel.mean, np.broadcast_to(level, length))


def _solved(
    problems: list[_Problem], grid: Grid, samples: int, solver: ADMM | None, progress: bool | None
) -> Iterator[dict[str, Any]]:
    """For each channel, its attributes of the `Spectrogram`."""
    solutions: Sequence[Solution]
    if len(problems) == 1:
        solutions = [smooth(problems[0].model, problems[0].data, solver)]
    else:
        each, ys = [p.model for p in problems], [p.data for p in problems]
        solutions = smooth_batch(each, ys, solver, progress=progress)
        if np.any(solutions.status == Status.INTERRUPTED):
            raise KeyboardInterrupt
    for problem, solution in zip(problems, solutions, strict=True):
        yield _attributes(problem, solution, grid, samples)


def _attributes(problem: _Problem, solution: Solution, grid: Grid, samples: int) -> dict[str, Any]:
    states = np.asarray(solution.states)
    pairs = states.reshape(len(states), 2, -1)[:, :, grid.shown] * problem.scale
    cycles = grid.cycles[grid.shown]
    # At 0 Hz and at fs/2 the sine is zero at every sample, and the cosine's mean square is 1.
    is_real = np.isclose(2 * np.array(cycles), np.round(2 * np.array(cycles)), rtol=0, atol=1e-12)
    pairs[:, 1, is_real] = 0
    power = np.sum(pairs**2, axis=1) * np.where(is_real, 1, 0.5).astype(pairs.dtype)
    summed = np.asarray(synthesise(pairs.reshape(len(pairs), -1), cycles, grid.width))
    return {
        "power": power.T,
        "coefficients": (pairs[:, 0] - 1j * pairs[:, 1]).T,
        "reconstruction": summed.ravel()[:samples] + (problem.mean if cycles[0] == 0 else 0.0),
        "noise": problem.noise,
        "beta": models.beta_of(problem.model),
        "converged": bool(solution.converged),
        "iterations": int(solution.iterations),
        "model": problem.model,
        "y": problem.data,
        "scale": problem.scale,
    }


def _checked_signal(signal: Any) -> np.ndarray:
    samples = np.asarray(as_array(signal, "signal"))
    if samples.ndim not in (1, 2) or samples.size == 0 or len(samples) < 2:
        raise ValueError(
            "signal must have shape (samples,) or (samples, channels), with at least 2 samples, "
            f"but has {samples.shape}."
        )
    if samples.ndim == 2 and samples.shape[1] > len(samples):
        raise ValueError(
            f"signal has shape {samples.shape}, with more channels than samples. "
            "Time is the leading axis: transpose it."
        )
    if np.any(endless := np.isinf(samples)):
        place = ", ".join(map(str, np.argwhere(endless)[0]))
        raise ValueError(
            f"signal must be finite, or NaN in gaps, but is infinite at index {place}."
        )
    if np.any(empty := np.all(np.isnan(samples), axis=0)):
        which = f" in channel {np.argmax(empty)}" if samples.ndim == 2 else ""
        raise ValueError(f"signal has nothing but NaN{which}.")
    return samples


def _check_options(prior: Any, beta: Any, timescale: Any, solver: Any) -> None:
    check_choice(prior, "prior", get_args(models.Prior))
    if (weight := beta.value if isinstance(beta, Free) else beta) is not None:
        if np.ndim(weight) or np.asarray(weight).dtype.kind not in "iuf":
            raise TypeError(f"beta must be None, one number or Free(), but got {beta!r:.60}.")
        if not 0 <= weight < np.inf:
            raise ValueError(f"beta must be finite and at least 0, but got {weight}.")
    if timescale is not None:
        check_positive(timescale, "timescale", "seconds")
        if prior != "sparse":
            raise ValueError(f'timescale belongs to prior="sparse"; with {prior!r}, use beta.')
    if not isinstance(solver, ADMM | None):
        raise TypeError(f"solver must be None or ADMM(), but got {solver!r:.60}.")


def _noise_levels(noise: Any, windows: int, channels: int) -> list[Any]:
    """For each channel: `None`, "local", or an array of one level or of one for each window."""
    if noise is None or isinstance(noise, str):
        if noise not in (None, "local"):
            raise ValueError(f'noise must be None, "local" or numbers, but got {noise!r}.')
        return [noise] * channels
    given = np.asarray(
        as_array(noise.array if isinstance(noise, PerStep) else noise, "noise"), float
    )
    levels = given.reshape(-1, 1) if given.ndim < 2 else given
    if levels.ndim > 2 or len(levels) not in (1, windows) or levels.shape[1] not in (1, channels):
        raise ValueError(
            f"noise has shape {given.shape}, but there are {windows} windows and {channels} "
            f"channel(s). Give one number, or shape ({windows},), (1, {channels}) or "
            f"({windows}, {channels})."
        )
    if not np.all((levels > 0) & (levels < np.inf)):
        raise ValueError("noise must be finite and above 0. To ignore samples, set them to NaN.")
    return list(np.broadcast_to(levels, (len(levels), channels)).T)
