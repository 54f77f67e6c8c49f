"""300 random convex models with default settings, against Clarabel on the same models in unit scale.

Each is also moved by up to 10,000 noise levels. Rounding that to float32 changes the problem, so the
reference there is the float64 solve of the rounded one.
"""

import collections
import warnings

import jax
import numpy as np

import jaxsmooth as js
from jaxsmooth.model.data import cast
from tests import random_models, reference

SETTINGS = (("float64", "sequential"), ("float32", "sequential"), ("float32", "parallel"))
HEADER = (
    "| Setting | Solver chosen | Converged | Median, most iterations | Worst excess "
    "| No reference |\n|---|---|---|---|---|---|"
)


def clarabel(model, y):
    try:
        return reference.solve(model, y).objective
    except RuntimeError:
        return np.nan


def solved(problem, dtype, scan="sequential"):
    with warnings.catch_warnings(action="ignore"):
        return js.smooth(*cast(problem, np.dtype(dtype)), scan=scan)


def outcomes(structure, draw):
    """By setting, the solution and the objective that it should have."""
    natural, scaled, _ = random_models.random_model(structure, draw)
    best, near = clarabel(*natural), random_models.shifted(*scaled, 0)
    for dtype, scan in SETTINGS:
        yield f"{dtype}, {scan}", solved(near, dtype, scan), best
    far = cast(random_models.shifted(*scaled, 10 ** (1 + draw / 3)), np.dtype("float32"))
    exact = solved(far, "float64")
    best = float(exact.objective) if exact.converged else np.nan
    yield "float32, with offsets", solved(far, "float32"), best


def run():
    results = collections.defaultdict(list)
    for structure in range(30):
        for draw in range(10):
            for setting, found, best in outcomes(structure, draw):
                excess = (float(found.objective) - best) / abs(best)
                row = (bool(found.converged), int(found.iterations), excess)
                results[setting, found.solver].append(row)
        jax.clear_caches()
    print(HEADER)
    for (setting, solver), rows in sorted(results.items()):
        converged, iterations, excess = map(np.array, zip(*rows, strict=True))
        print(
            f"| {setting} | {solver} | {converged.sum()} of {len(rows)} "
            f"| {np.median(iterations):.0f}, {iterations.max()} "
            f"| {np.nanmax(excess[converged]):.0e} | {np.isnan(excess).sum()} |"
        )
