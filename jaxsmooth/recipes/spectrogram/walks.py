"""The default spectrogram's fit, by conjugate gradients on the host.

Its prior is Gaussian, so the fit is linear least squares. Each frequency alone is a tridiagonal
system, which is the preconditioner. Nothing is compiled, so a new band or length costs no wait.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxsmooth.core.markers import PerStep
from jaxsmooth.model.description import Dynamics, StartFrom
from jaxsmooth.recipes.spectrogram.grid import Grid

_MAX_ITERATIONS = 10_000


class Walks(NamedTuple):
    """cₙ = `transition`ₙ cₙ₋₁ + noise from c₋₁ = 0, whose two parts have `variance`ₙ. Both `(N, F)`."""

    transition: np.ndarray
    variance: np.ndarray

    def dynamics(self) -> Dynamics:
        """The same prior, for a solver of the user's choice."""
        each = (self.transition, np.sqrt(self.variance))
        transition, gain = (PerStep(np.tile(a, 2)) for a in each)
        return Dynamics(transition, noise_gain=gain, initial=StartFrom(0.0))


class Fit(NamedTuple):
    """`coefficients` are `(N, F)`, and complex."""

    coefficients: np.ndarray
    converged: bool
    iterations: int


def fit_walks(walks: Walks, y: np.ndarray, noise: np.ndarray, grid: Grid) -> Fit:
    """The MAP for `(N, P)` windows `y` with NaN in gaps, whose `noise` has `(N,)` variances.

    The unknowns are `(F, N)`, with phases counted from each window's start. The normal matrix is
    M + BᴴWB − D, where M is the prior's precision plus D, the diagonal of the data's.
    """
    tol, phases = (
        1e-6 if y.dtype == np.float64 else 1e-4,
        grid.phases(-np.arange(grid.width), y.dtype),
    )
    # Seen as pairs of real numbers, the products take half the work.
    basis, dtype = phases.view(y.dtype), phases.dtype
    weights = (~np.isnan(y) / noise[:, None]).astype(y.dtype)
    diagonal = weights.sum(axis=1) / 2
    factor = _factored(walks, diagonal, grid, y.dtype)
    solve = lapack.get_lapack_funcs("pttrs", dtype=dtype)

    def analysed(windows: np.ndarray) -> np.ndarray:
        return ((weights * windows) @ basis).view(dtype).T.copy()

    residual = analysed(np.nan_to_num(y))
    found, step, pull = np.zeros((3, *residual.shape), dtype)
    before, gained, count = np.inf, 0.0, 0
    while True:
        downhill = solve(*factor, residual.ravel(), lower=1)[0].reshape(residual.shape)
        size = _dot(residual, downhill)
        if not size > tol**2 * gained or count == _MAX_ITERATIONS:
            break
        for direction, new in ((step, downhill), (pull, residual)):  # so that pull = M step
            direction *= size / before
            direction += new
        change = analysed(step.T.copy().view(y.dtype) @ basis.T)
        change += pull - diagonal * step
        length = size / _dot(step, change)
        found += length * step
        residual -= length * change
        before, gained, count = size, gained + length * size, count + 1
    turns = grid.phases(-grid.width * np.arange(len(y)), y.dtype)
    return Fit(found.T * turns, bool(size <= tol**2 * gained), count)


def _factored(
    walks: Walks, diagonal: np.ndarray, grid: Grid, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """M = L diag(d) Lᴴ with the frequencies end to end: d, and the subdiagonal of L."""
    transition, variance = (np.array(a.T, float, order="C") for a in walks)
    transition[:, 0] = 0
    links = -(transition / variance).ravel()
    main = (1 / variance + diagonal).ravel()
    main[:-1] -= transition.ravel()[1:] * links[1:]
    below = slice(min(len(links) - 1, 1), None)  # SciPy wants one even of a 1 × 1 matrix
    main, links[below], _ = lapack.dpttrf(main, links[below], overwrite_d=True, overwrite_e=True)
    turn = grid.phases(np.array([grid.width]), dtype).T
    return main.astype(dtype), (links.reshape(len(turn), -1).astype(dtype) * turn).ravel()[below]


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Row by row, since one long sum in float32 loses its digits."""
    return float(np.sum(np.vecdot(a, b).real, dtype=float))
