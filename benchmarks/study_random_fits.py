"""300 random fits in each precision, against statsmodels from five starts or a dense Laplace solve."""

import numpy as np

from tests import random_fits

CLOSE = 0.05


def run(count=300):
    print(
        f"| Precision | Within {CLOSE} of the best | Converged | Falsely | Worst shortfall "
        "| Worst error of `log_evidence` |\n|---|---|---|---|---|---|"
    )
    for dtype in (np.float64, np.float32):
        results = [random_fits.outcome(seed, dtype) for seed in range(count)]
        converged, shortfall, error = map(np.array, zip(*results, strict=True))
        close = shortfall <= CLOSE
        print(
            f"| {dtype.__name__} | {close.sum()} of {count} | {converged.sum()} "
            f"| {np.sum(converged & ~close)} | {shortfall.max():.1g} | {np.abs(error).max():.1g} |",
            flush=True,
        )
