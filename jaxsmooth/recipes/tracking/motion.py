"""Integrated white noise as a model of motion, and estimates of its two noise levels."""

import itertools
import math

import numpy as np

# A Cauchy likelihood keeps outliers from ruling the estimates. Fitted to Gaussian noise, its scale
# is this many standard deviations.
_CAUCHY_SCALE = 0.612
_MOST_CONTRASTS = 4_000


def kinematics(steps: np.ndarray, order: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The transitions and noise gains, `(N, K, K)`, over time steps `(N,)`, at unit intensity.

    The state is all positions, then all velocities, then any accelerations; `order` is 2 or 3.
    A step of zero gives the identity and no noise, so fixes may share a time.
    """
    index = np.arange(order)
    factorials = np.array([math.factorial(i) for i in index])
    ahead = np.abs(index[None, :] - index[:, None])
    transition = np.triu(steps[:, None, None] ** ahead / factorials[ahead])
    depth = index[::-1]  # how many times each component has integrated the Brownian motion
    unit_cov = 1 / ((depth[:, None] + depth + 1) * np.outer(factorials[depth], factorials[depth]))
    gain = steps[:, None, None] ** (depth[:, None] + 0.5) * np.linalg.cholesky(unit_cov)
    return np.kron(transition, np.eye(axes)), np.kron(gain, np.eye(axes))


def noise_levels(
    times: np.ndarray,
    positions: np.ndarray,
    order: int,
    noise: np.ndarray | None,
    agility: float | None,
) -> tuple[float, float]:
    """A factor on `noise` (1 if that is given), and `agility`, as the data suggest them.

    A divided difference of `order` + 1 fixes cancels the polynomial part of the motion. Its variance
    is a known mix of the two noises, and the mix shifts with the fixes' spacing, so contrasts at
    doubling lags tell them apart. They are fitted by a heavy-tailed composite likelihood.
    """
    spread = np.ones_like(positions) if noise is None else noise
    parts = [
        part
        for y, s in zip(positions.T, spread.T, strict=True)
        for part in _contrasts(times, y, s, order)
    ]
    squares, of_fixes, of_motion, weights = np.concatenate([np.zeros((4, 0)), *parts], axis=1)
    usable = squares > (1e3 * np.finfo(float).eps * np.nanmedian(np.abs(positions))) ** 2
    if not usable.any():  # too few fixes to tell, or fixes exactly on a polynomial
        size = float(np.nanmax(np.nanstd(positions, axis=0))) or 1.0
        return 1.0 if noise is not None else 1e-3 * size, agility or size / np.ptp(times) ** (
            order - 0.5
        )

    def centre(shares: np.ndarray) -> float:
        keep = usable & (shares > 0)
        return float(np.log(np.median(squares[keep] / shares[keep]))) if keep.any() else 0.0

    best = np.array(
        [
            centre(of_fixes) if noise is None else 0.0,
            2 * math.log(agility) if agility else centre(of_motion),
        ]
    )
    for width in (16.0, 4.0, 1.0, 0.25):
        offsets = width * np.linspace(-1, 1, 9)
        ranges = (offsets if given is None else [0.0] for given in (noise, agility))
        grid = best + np.array(list(itertools.product(*ranges)))
        variances = (np.exp(fix) * of_fixes + np.exp(move) * of_motion for fix, move in grid)
        costs = [
            weights @ (np.log(v) + 2 * np.log1p(squares / (_CAUCHY_SCALE**2 * v)))
            for v in variances
        ]
        best = grid[int(np.argmin(costs))]
    return math.exp(best[0] / 2), math.exp(best[1] / 2)


def _contrasts(
    times: np.ndarray, y: np.ndarray, spread: np.ndarray, order: int
) -> list[np.ndarray]:
    """For each lag, `(4, n)`: squared contrasts, their variance for each unit noise, and weights."""
    seen = ~np.isnan(y)
    times, y, spread = times[seen], y[seen], spread[seen]
    found: list[np.ndarray] = []
    lag = 1
    while lag * order < len(y) and (4 * lag * order <= len(y) or not found):
        stride = max(1, lag // 2, len(y) // _MOST_CONTRASTS)
        at = np.arange(0, len(y) - lag * order, stride)[:, None] + lag * np.arange(order + 1)
        at = at[np.all(np.diff(times[at]) > 0, axis=1)]
        apart = times[at][:, :, None] - times[at][:, None, :]
        c = 1 / np.prod(apart + np.eye(order + 1), axis=2)
        c /= np.linalg.norm(c, axis=1, keepdims=True)
        # The generalised covariance of integrated Brownian motion.
        kernel = (
            (-1) ** order * np.abs(apart) ** (2 * order - 1) / (2 * math.factorial(2 * order - 1))
        )
        of_motion = np.maximum(np.einsum("ni,nij,nj->n", c, kernel, c), 0)
        squares = np.sum(c * (y[at] - y[at[:, :1]]), axis=1) ** 2
        if len(at):
            found.append(
                np.stack(
                    [
                        squares,
                        np.sum((c * spread[at]) ** 2, axis=1),
                        of_motion,
                        np.full(len(at), stride / lag),
                    ]
                )
            )
        lag *= 2
    return found
