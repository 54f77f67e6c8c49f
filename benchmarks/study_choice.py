"""Both solvers at their defaults on models that either can take: the basis of `solver=None`."""

import warnings

import numpy as np

import jaxsmooth as js
from benchmarks import problems
from benchmarks.harness import seconds, timed
from jaxsmooth import likelihoods, penalties

LENGTH = 5_000


def dense(size):
    """Gao's kind of model: Gaussian dynamics seen through a dense matrix, with sparse states."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(2 * size // 3, size))
    x = rng.normal(size=(LENGTH // 5, size)) * (rng.random(size) < 0.3)
    dynamics = js.Dynamics(0.9, initial=js.Normal())
    model = js.Model(dynamics, likelihoods.Gaussian(matrix=matrix), [js.StatePrior(penalties.L1())])
    return model, x @ matrix.T + rng.normal(size=(len(x), len(matrix)))


def cases():
    y, rng = problems.jumps(LENGTH), np.random.default_rng(0)
    yield "Total variation, β = 5", (problems.total_variation(5.0), y)
    yield "Total variation, β = 500", (problems.total_variation(500.0), y)
    counts = js.Model(js.Dynamics(penalty=penalties.L1(5.0)), likelihoods.Poisson())
    yield "Poisson, ℓ1 steps", (counts, rng.poisson(np.exp(np.sin(np.arange(LENGTH) / 200))))
    trend = js.Dynamics([[1, 1], [0, 1]], noise_gain=[[0], [1]], penalty=penalties.L1(5e3))
    yield "ℓ1 trend, β = 5,000", (js.Model(trend, likelihoods.Gaussian(matrix=[[1, 0]])), y)
    yield (
        "Constrained Huber",
        (problems.spline_model(huber=True, bounded=True), problems.exp_sine(LENGTH)[1]),
    )
    for size in (8, 16, 30):
        yield f"Sparse states, dense, K = {size}, N = 1,000", dense(size)


def run():
    print("| Model (N = 5,000) | ADMM: iterations, time | Interior point |\n|---|---|---|")
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    for name, (model, y) in cases():
        cells = []
        for solver in (js.ADMM(), js.InteriorPoint()):
            timing = timed(lambda model=model, y=y, solver=solver: js.smooth(model, y, solver), 1)
            note = "" if timing.result.converged else " (not converged)"
            cells.append(f"{int(timing.result.iterations):,}, {seconds(timing.warm)}{note}")
        print(f"| {name} | {cells[0]} | {cells[1]} |", flush=True)
