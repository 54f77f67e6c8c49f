"""A trend's β, from a timescale, or by cross-validation."""

import numpy as np

from jaxsmooth.core.arguments import check_count
from jaxsmooth.core.markers import Free
from jaxsmooth.recipes.inputs import KAPPA, noise_level
from jaxsmooth.recipes.trend.model import Settings, trend_model
from jaxsmooth.solvers.options import InteriorPoint, Solver
from jaxsmooth.tuning.entry import tune

# By order k: a pull of κ on L consecutive points moves no robust trend if β ≥ κ Lᵏ⁺¹ over this. They
# solve the linear programme for the smallest dual variable that balances such a pull.
_RESISTANCE = (2.0, 8.0, 23.8, 76.0)


def chosen_beta(
    y: np.ndarray,
    settings: Settings,
    timescale: int | None,
    solver: Solver | None,
    progress: bool | None,
) -> float:
    """The β for `y`, `(N,)`, at which features shorter than `timescale` points count as noise."""
    seen = np.flatnonzero(~np.isnan(y))
    if timescale is None:
        timescale = round(2 * len(seen) ** (1 / 3)) if is_rough(y[seen]) else 1
    if check_count(timescale, "timescale") == 1:
        return _cross_validated(y, settings, solver, progress)
    if timescale > len(seen):
        raise ValueError(f"timescale is {timescale} points, but y has {len(seen)} observed.")
    pools = np.array_split(y[seen], len(seen) // timescale)
    noise = noise_level(y)
    if len(pools) >= 10:  # correlated noise is larger over the timescale than between neighbours
        noise = max(noise, noise_level(np.array([np.median(pool) for pool in pools])))
    times = seen if settings.times is None else settings.times[seen]
    order, span = settings.order, timescale * float(np.ptp(times)) / max(len(seen) - 1, 1)
    return KAPPA * noise * timescale * span**order / _RESISTANCE[order]


def is_rough(y: np.ndarray) -> bool:
    """Whether `y` moves like a random walk, by its second differences at doubling lags.

    Their size stays level under white noise and grows by √2 under a random walk. Where a smooth
    signal takes over, it grows by up to 4.
    """
    if len(y) < 200:
        return False
    sizes = np.array(
        [np.median(np.abs(y[2 * k :] - 2 * y[k:-k] + y[: -2 * k])) for k in (1, 2, 4, 8)]
    )
    least = max(1.2, 1 + 4 / len(y) ** 0.5)
    return bool(np.all((least * sizes[:-1] < sizes[1:]) & (sizes[1:] < 1.7 * sizes[:-1])))


def _cross_validated(
    y: np.ndarray, settings: Settings, solver: Solver | None, progress: bool | None
) -> float:
    """The largest β tried that predicts as well as the best, to within the price of one parameter.

    That price is Akaike's: 2/N of the loss. The held-out loss can be level over decades of β, and
    then the fewest knots are the better guess.
    """
    result = tune(trend_model(y, Free(), settings), y, solver or InteriorPoint(), progress=progress)
    (betas,), (best,) = result.history.values.values(), result.values.values()
    close = result.history.loss <= result.loss * (1 + 2 / np.sum(~np.isnan(y)))
    return float(np.max(betas[close], initial=best))
