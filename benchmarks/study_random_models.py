"""300 random convex models with default settings, against Clarabel on the same models in unit scale."""

import collections
import warnings

import jax
import numpy as np

import jaxsmooth as js
from tests import random_models, reference


def clarabel(model, y):
    try:
        return reference.solve(model, y).objective
    except RuntimeError:
        return np.nan


def run():
    results = collections.defaultdict(list)
    for structure in range(30):
        for draw in range(10):
            natural, scaled, _ = random_models.random_model(structure, draw)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", js.ConvergenceWarning)
                solution = js.smooth(*scaled)
            best = clarabel(*natural)
            excess = (float(solution.objective) - best) / abs(best)
            results[solution.solver].append(
                (bool(solution.converged), int(solution.iterations), excess)
            )
        jax.clear_caches()
    print(
        "| Solver chosen | Converged | Median, most iterations | Worst excess | Clarabel failed |"
    )
    print("|---|---|---|---|---|")
    for name, rows in results.items():
        converged, iterations, excess = map(np.array, zip(*rows, strict=True))
        print(
            f"| {name} | {converged.sum()} of {len(rows)} "
            f"| {np.median(iterations):.0f}, {iterations.max()} "
            f"| {np.nanmax(excess[converged]):.0e} | {np.isnan(excess).sum()} |"
        )
