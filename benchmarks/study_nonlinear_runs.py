"""Nonlinear models with every default: which optimum is found, outliers, and a fitted length."""

import warnings

import jax
import numpy as np

import jaxsmooth as js
from benchmarks.extended_smoother import extended_smoother
from benchmarks.nonlinear_cases import PENDULUM, SYSTEMS
from jaxsmooth import penalties

WAYS = (("sequential", np.float64), ("parallel", np.float64), ("sequential", np.float32))


def optima(seeds):
    """A run counts if it converges to an objective no higher than SciPy's from the true path."""
    print("| System | Sequential | Parallel | float32 | Linearisations: median (most) |")
    print("|---|---|---|---|---|")
    for name, system in SYSTEMS.items():
        reached, rounds = [], []
        for seed in seeds:
            truth, y = system.draw(seed)
            least = system.optimum(truth, y)[1]
            found = [js.smooth(system.model(), y.astype(dtype), scan=scan) for scan, dtype in WAYS]
            costs = [system.objective(np.asarray(each.states, float), y) for each in found]
            converged = np.array([each.converged for each in found])
            reached.append(converged & (np.array(costs) < least + np.array([1e-6, 1e-6, 1e-2])))
            rounds.append(found[0].iterations)
        counts = " | ".join(map(str, np.sum(reached, axis=0)))
        print(f"| {name} | {counts} | {np.median(rounds):.0f} ({np.max(rounds)}) |", flush=True)
        jax.clear_caches()


def outliers(seeds):
    """The turn's errors are in position, and the others' in the whole state."""
    print(
        "\n| Median error | dynamax | dynamax, told the variance | Huber | Student's t | Failed |"
    )
    print("|---|---|---|---|---|---|")
    for name, system in SYSTEMS.items():
        told = system._replace(variances=(0.9 + 0.1 * 30**2) * system.variances)
        peers = [extended_smoother(each) for each in (system, told)]
        models = [system.model(each) for each in (penalties.Huber(), penalties.StudentT())]
        errors, failed = [], 0
        for seed in seeds:
            truth, y = system.draw(seed, outliers=0.1)
            ours = [js.smooth(model, y) for model in models]
            paths = np.array([peer(y) for peer in peers] + [each.states for each in ours])
            misses = (paths - truth)[..., : 2 if len(system.mean) == 5 else None]
            errors.append(np.nan_to_num(np.sqrt(np.mean(misses**2, axis=(1, 2))), nan=np.inf))
            failed += sum(not each.converged for each in ours)
        cells = " | ".join(f"{error:.3g}" for error in np.median(errors, axis=0))
        print(f"| {name} | {cells} | {failed} |", flush=True)
        jax.clear_caches()


def lengths(seeds):
    name, model = "dynamics.transition.params", PENDULUM.model(params=js.Free(1.3))
    fits = [js.fit(model, PENDULUM.draw(seed)[1]) for seed in seeds]
    misses, errors = np.transpose([(f.values[name] - 1, f.standard_errors[name]) for f in fits])
    print(
        f"\nA length of 1, fitted from 1.3, is within two standard errors in "
        f"{np.sum(np.abs(misses) < 2 * errors)} of {len(fits)} runs. The median miss is "
        f"{np.median(np.abs(misses)):.3f}, and the median standard error {np.nanmedian(errors):.3f}."
    )


def run(seeds=range(7000, 7100)):
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    optima(seeds)
    outliers(seeds)
    lengths(seeds[:20])
