"""What the compiler emits for an A100, for each main job. Nothing is run, so these are no timings.

JAX_PLATFORMS=cpu python -m benchmarks.gpu_report [job ...]
"""

import sys

import jax
import numpy as np

import jaxsmooth as js
from benchmarks import problems
from benchmarks.gpu_compiler import compile_for_gpu
from benchmarks.harness import megabytes
from benchmarks.nonlinear_cases import RADAR
from jaxsmooth import likelihoods, penalties


def zeros(*shape):
    return np.zeros(shape, np.float32)


def moving_point(robust=False):
    model, _ = problems.moving_point(2)
    if not robust:
        return model
    likelihood = model.likelihood
    return js.Model(
        model.dynamics, likelihoods.Robust(cov=likelihood.cov, matrix=likelihood.matrix)
    )


def states(model, y, solver=None, init=None):
    solution = js.smooth(model, y, solver, init=init)
    return solution.states, solution.status


def gradient(model, y, solver=None):
    return jax.grad(lambda model: (js.smooth(model, y, solver).states ** 2).sum())(model)


def trend(y, beta):
    return js.trend_filter(y, beta).trend


def batch(model, ys):
    return jax.vmap(states, (None, 0))(model, ys)


def choices():
    steps = js.Dynamics(penalty=penalties.L1(2.0), initial=js.StartFrom(0.0))
    return js.Model(steps, likelihoods.Bernoulli())


TV = problems.total_variation()
UNROLLED = js.ADMM(max_iters=100, gradient="unrolled")

# By name: what it is, whether it takes float64, and a maker of the function and its arguments.
JOBS = {
    "gaussian_short": (
        "Gaussian, 4 states, N = 1e3",
        False,
        lambda: (states, moving_point(), zeros(10**3, 2)),
    ),
    "gaussian": ("The same, N = 1e5", False, lambda: (states, moving_point(), zeros(10**5, 2))),
    "gaussian_long": (
        "The same, N = 1e6",
        False,
        lambda: (states, moving_point(), zeros(10**6, 2)),
    ),
    "interior_point": (
        "Total variation, interior point, N = 1e5",
        False,
        lambda: (states, TV, zeros(10**5)),
    ),
    "admm": (
        "The same, ADMM; a round of five",
        False,
        lambda: (states, TV, zeros(10**5), js.ADMM()),
    ),
    "huber": (
        "Huber loss, 4 states, N = 1e5",
        False,
        lambda: (states, moving_point(True), zeros(10**5, 2)),
    ),
    "nonlinear": (
        "Range and bearing, 5 states, N = 1e5, from `init`; a linearisation",
        False,
        lambda: (states, RADAR.model(), zeros(10**5, 2), None, zeros(10**5, 5)),
    ),
    "batch": (
        "10,000 Bernoulli trials, N = 200",
        False,
        lambda: (batch, choices(), zeros(10**4, 200)),
    ),
    "trend": ("`trend_filter`, N = 1e3, float64", True, lambda: (trend, np.zeros(10**3), 1.0)),
}


def compiled(name):
    _, double, make = JOBS[name]
    with jax.enable_x64(double):
        return compile_for_gpu(*make())


def main(names):
    print(
        "| Job | Compiles in | Launches | Waits | Bytes moved | Memory |\n|---|---|---|---|---|---|"
    )
    for name in names or JOBS:
        found = compiled(name)
        launches, waits, moved = found.round
        sizes = f"{megabytes(moved)} | {megabytes(found.memory)}"
        print(
            f"| {JOBS[name][0]} | {found.seconds:.1f} s | {launches:,} | {waits} | {sizes} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
