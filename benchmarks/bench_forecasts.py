"""Forecasts on a growing window, in a fresh process, so that compilation counts. Processor time."""

import time

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsmooth as js
from benchmarks.harness import in_fresh_process, megabytes, row, seconds

LENGTHS = range(100, 600)


def ours(y):
    model = js.Model(js.Dynamics(noise_cov=0.09), js.likelihoods.Gaussian())
    ahead = js.forecast(model, y, 1)
    return np.ravel([ahead.mean, *ahead.data_interval()])


def theirs(y):
    ahead = UnobservedComponents(y, "llevel").filter([1.0, 0.09]).get_forecast(1)
    return np.append(ahead.predicted_mean, ahead.conf_int())


def resident():
    with open("/proc/self/status") as status:
        return 1024 * int(next(line for line in status if line.startswith("VmRSS")).split()[1])


def window(forecast):
    """Each forecast with its interval, the seconds that it took, and the memory after it."""
    y, rows = np.random.default_rng(0).normal(size=LENGTHS[-1]).cumsum(), []
    # The peer is not charged for BLAS's idle threads, which spin.
    clock = time.process_time if forecast is ours else time.thread_time
    for length in LENGTHS:
        start = clock()
        rows.append((forecast(y[:length]), clock() - start, resident()))
    return [np.array(column) for column in zip(*rows, strict=True)]


def run():
    (found, spent, memory), _ = in_fresh_process(window, ours)
    (expected, peer, _), _ = in_fresh_process(window, theirs)
    problem, gap = f"{len(LENGTHS)} forecasts on a growing window", np.max(abs(found - expected))
    remarks = f"compilation included; means and intervals agree to {gap:.0e}"
    row(problem, spent.sum(), "statsmodels", peer.sum(), remarks)
    growth = megabytes(max(memory[-1] - memory[-80], 0))
    remarks = (
        f"{np.sum(spent > 0.1)} calls compile, for {seconds(spent[spent > 0.1].sum())}; memory grows "
        f"by {megabytes(memory[-1] - memory[0])} after the first, and {growth} in the last 80"
    )
    row("The same, median call", np.median(spent), "statsmodels", np.median(peer), remarks)
