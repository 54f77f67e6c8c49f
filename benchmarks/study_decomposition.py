"""The error of `decompose`'s trend and season, over that of robust STL."""

import warnings

import numpy as np
from statsmodels.tsa.seasonal import STL

import jaxsmooth as js
from benchmarks.seasonal_cases import series


def errors(seed, rough):
    """RMS errors of the trend: ours, robust STL's and plain STL's; and the jumps that we find."""
    y, trend, period = series(seed, rough=rough)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        ours = js.decompose(y, period)
    theirs = (STL(y, period, robust=robust).fit() for robust in (True, False))
    each = [np.sqrt(np.mean((fit.trend - trend) ** 2)) for fit in (ours, *theirs)]
    return *each, len(ours.jumps), bool(ours.doubts)


def run(seeds=range(1000, 1200)):
    print(
        "| Series | Over robust STL: of the means, median, worst | Over plain STL | With a jump |"
    )
    print("|---|---|---|---|")
    for label, rough in (("Shifts, heavy tails", True), ("Smooth, Gaussian", False)):
        ours, robust, plain, jumps, doubts = np.array([errors(s, rough) for s in seeds]).T
        ratios = ours.mean() / robust.mean(), np.median(ours / robust), np.max(ours / robust)
        print(
            f"| {label} | {', '.join(f'{r:.2f}' for r in ratios)} | {ours.mean() / plain.mean():.2f} "
            f"| {np.mean(jumps > 0):.0%}; {doubts.sum():.0f} warned |"
        )
