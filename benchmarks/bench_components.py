"""Models from parts and `decompose`, beside statsmodels. Times are the processor's."""

import time
import warnings

import numpy as np
from statsmodels.tsa.seasonal import MSTL
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsmooth as js
from benchmarks.harness import in_fresh_process, megabytes, row, seconds
from jaxsmooth import Free
from jaxsmooth import components as c

# statsmodels fits the series one by one, so its time for all follows from this many.
SERIES, PEER_SERIES = 500, 100


def spent(call, peer=False):
    """A peer is charged for its own thread alone: BLAS's idle threads spin, and double its time."""
    clock = time.thread_time if peer else time.process_time
    start = clock()
    return call(), clock() - start


def monthly(count, length=144):
    """Basic structural series, each with variances and units of its own."""
    rng = np.random.default_rng(0)
    level, slope, season = np.exp(rng.normal(np.log([[0.5], [0.02], [0.15]]), 0.7, (3, count)))
    trend = np.cumsum(slope * rng.normal(size=(length, count)), axis=0)
    trend = np.cumsum(trend + level * rng.normal(size=(length, count)), axis=0)
    pattern = list(rng.normal(0, 3, (11, count)))
    for _ in range(length):
        pattern.append(season * rng.normal(size=count) - sum(pattern[-11:]))
    y = 50 + trend + pattern[11:] + rng.normal(size=(length, count))
    return (y * np.exp(rng.normal(size=count))).T


def peer_fit(y, **settings):
    """`return_params` spares it the smoothing and the standard errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = UnobservedComponents(y, "lltrend", seasonal=12, **settings)
        return peer.fit(disp=False, return_params=True)


def many_series():
    y = monthly(SERIES)
    pieces = {"trend": c.Trend(1, [Free(), Free()]), "season": c.Seasonal(12)}
    model = js.compose(pieces, js.likelihoods.Gaussian(Free()))
    first = spent(lambda: js.fit(model, y[..., None], per_trial=True))[1]
    fitted, ours = spent(lambda: js.fit(model, y[..., None], per_trial=True))
    names = ("likelihood.cov", "trend.variance", "season.variance")
    values = np.column_stack([fitted.values[name] for name in names])
    judges = [UnobservedComponents(a, "lltrend", seasonal=12, use_exact_diffuse=True) for a in y]
    for label, exact in (("exact diffuse start", True), ("its default start", False)):
        found, theirs = spent(
            lambda exact=exact: [peer_fit(a, use_exact_diffuse=exact) for a in y[:PEER_SERIES]],
            peer=True,
        )
        each = zip(judges, values, found, strict=False)
        lead = np.array([judge.loglike(a) - judge.loglike(b) for judge, a, b in each])
        remarks = (
            f"our log likelihood is higher by over 0.01 in {np.mean(lead > 0.01):.0%}, and lower "
            f"in {np.mean(lead < -0.01):.0%}; first call {seconds(first)}"
        )
        theirs *= SERIES / PEER_SERIES
        row(f"fit, {SERIES} monthly series of 144", ours, f"statsmodels, {label}", theirs, remarks)


def hourly():
    """A year with daily and weekly seasons, two level shifts and heavy tails; and its trend."""
    rng, t = np.random.default_rng(0), np.arange(8760)
    trend = 4 * np.sin(t / 1400) + 5.0 * (t >= 3000) - 4.0 * (t >= 6500)
    seasons = 4 * np.sin(2 * np.pi * t / 24) - 3.0 * (t % 168 >= 120) + 3 * 48 / 168
    return trend + seasons + rng.standard_t(3, len(t)), trend


def decomposed(method):
    y, trend = hourly()
    call = {
        "nothing": lambda: None,
        "ours": lambda: js.decompose(y, [24, 168]),
        "MSTL": lambda: MSTL(y, periods=(24, 168)).fit(),
        "robust MSTL": lambda: MSTL(y, periods=(24, 168), stl_kwargs={"robust": True}).fit(),
    }[method]
    first = spent(call)[1]
    found, warm = spent(call, peer=method != "ours")
    return first, warm, found and float(np.sqrt(np.mean((found.trend - trend) ** 2)))


def hourly_year():
    imports = in_fresh_process(decomposed, "nothing")[1]
    (first, ours, error), memory = in_fresh_process(decomposed, "ours")
    for peer in ("MSTL", "robust MSTL"):
        (_, theirs, their_error), their_memory = in_fresh_process(decomposed, peer)
        remarks = f"trend error {error:.2f} against {their_error:.2f}; first call {seconds(first)}"
        row("decompose, a year of hours, periods 24 and 168", ours, peer, theirs, remarks)
    remarks = f"both include {megabytes(imports)} of imports, and ours the compiler"
    row("The same, peak memory of the process", memory, peer, their_memory, remarks, megabytes)


def run():
    many_series()
    hourly_year()
