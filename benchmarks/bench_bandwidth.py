"""Time per step and iteration for each benchmark's model, beside the memory-bandwidth bound.

The bound is the time to pass once over the memory that XLA plans for the call, at the rate of a
large in-place NumPy addition on every core. No iteration that touches all its arrays can beat it,
unless they fit in cache.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxsmooth as js
from benchmarks import bench_batch, bench_fit, bench_spectrogram, problems, spectra_cases
from benchmarks.harness import compiled_with_bytes, figure, row, timed

LENGTH = 100_000


def bytes_per_second():
    arrays = [np.ones(25_000_000) for _ in range(os.cpu_count())]
    with ThreadPoolExecutor(len(arrays)) as pool:
        timing = timed(lambda: list(pool.map(lambda a: np.add(a, 1, out=a), arrays)))
    return sum(a.nbytes for a in arrays) / timing.warm


def solving(solver=None):
    def solve(model, y):
        solution = js.smooth(model, y, solver)
        return solution.states, solution.iterations

    return solve


def with_gradient(model, y):
    def loss(y):
        states, iterations = solving()(model, y)
        return (states**2).sum(), iterations

    return jax.grad(loss, has_aux=True)(y)


def evidence_gradient(model, y):
    return jax.grad(lambda model: js.uncertainty(model, y).log_evidence)(model), 1


def cases():
    """A name, a function that returns its iterations last, a model, data and the count of steps."""
    steps, jumps = problems.total_variation(), problems.jumps(LENGTH)
    huber, few = problems.spline_model(huber=True, bounded=True), jumps[:10_000]
    yield "Gaussian, K = 4", solving(), *problems.moving_point(LENGTH), LENGTH
    yield "Total variation, InteriorPoint", solving(), steps, jumps, LENGTH
    yield "Total variation, ADMM", solving(js.ADMM()), steps, jumps, LENGTH
    yield "Total variation and its gradient", with_gradient, steps, few, len(few)
    yield "Constrained Huber", solving(), huber, problems.exp_sine(LENGTH)[1], LENGTH
    trend = bench_fit.trend_model([0.25, 1e-3], 1.0)
    yield "One step of fit", evidence_gradient, trend, few, len(few)
    each = jax.vmap(solving(), (None, 0))
    yield "64 Bernoulli series", each, bench_batch.CHOICES, 1.0 * bench_batch.choices(64), 64 * 200
    lines = js.spectrogram(spectra_cases.two_lines(), 125, **bench_spectrogram.PAPER)
    yield "Spectrogram, K = 250", solving(), lines.model, lines.y, len(lines.y)
    _, y, matrix = spectra_cases.sparse_system(10_000)
    gao = spectra_cases.sparse_model(matrix, beta=5.0)
    yield "Gao 4.1, K = 30", solving(js.ADMM(10.0, 10, 0.0, adaptive=False)), gao, y, len(y)


def nanoseconds(value):
    return f"{value * 1e9:,.0f} ns"


def run():
    rate = bytes_per_second()
    figure("Memory bandwidth", f"{rate / 1e9:.1f} GB/s")
    for name, function, model, y, steps in cases():
        compiled, planned = compiled_with_bytes(function, model, y)
        timing = timed(lambda f=compiled, model=model, y=y: f(model, y), 3)
        each, remarks = (
            timing.warm / steps / np.max(timing.result[-1]),
            f"{planned / steps:,.0f} bytes a step",
        )
        row(name, each, "the bound", planned / steps / rate, remarks, nanoseconds)
    model, ys = bench_batch.gaussian_batch()
    timing = timed(lambda: js.smooth_batch(model, ys, progress=False))
    planned = 8 * (1 + 2 + 2)  # the data, states and innovations alone: the factor is shared
    row(
        "2,000 Gaussian series",
        timing.warm / ys.size,
        "the bound",
        planned / rate,
        f"{planned} bytes a step",
        nanoseconds,
    )
