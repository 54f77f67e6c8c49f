"""300 random convex models with default settings, against Clarabel on the same models in unit scale."""

import collections
import warnings

import jax
import numpy as np

import jaxsmooth as js
from tests import random_models, reference

SETTINGS = (("float64", "sequential"), ("float32", "sequential"), ("float32", "parallel"))
HEADER = (
    "| Setting | Solver chosen | Converged | Median, most iterations | Worst excess "
    "| Clarabel failed |\n|---|---|---|---|---|---|"
)


def clarabel(model, y):
    try:
        return reference.solve(model, y).objective
    except RuntimeError:
        return np.nan


def outcome(scaled, best, dtype, scan):
    model, y = scaled
    with warnings.catch_warnings(action="ignore"):
        solution = js.smooth(model, np.asarray(y, dtype), scan=scan)
    excess = (float(solution.objective) - best) / abs(best)
    return solution.solver, (bool(solution.converged), int(solution.iterations), excess)


def run():
    results = collections.defaultdict(list)
    for structure in range(30):
        for draw in range(10):
            natural, scaled, _ = random_models.random_model(structure, draw)
            best = clarabel(*natural)
            for dtype, scan in SETTINGS:
                solver, figures = outcome(scaled, best, dtype, scan)
                results[dtype, scan, solver].append(figures)
        jax.clear_caches()
    print(HEADER)
    for (dtype, scan, solver), rows in sorted(results.items()):
        converged, iterations, excess = map(np.array, zip(*rows, strict=True))
        print(
            f"| {dtype}, {scan} | {solver} | {converged.sum()} of {len(rows)} "
            f"| {np.median(iterations):.0f}, {iterations.max()} "
            f"| {np.nanmax(excess[converged]):.0e} | {np.isnan(excess).sum()} |"
        )
