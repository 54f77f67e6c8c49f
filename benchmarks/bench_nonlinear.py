"""Nonlinear smoothing of 10,000 steps, beside SciPy's sparse `least_squares` and dynamax.

SciPy has the exact sparse Jacobian, starts from dynamax's path at no charge, and is stopped as soon
as it is within `CLOSE` of our objective. Our time includes finding the first path. Times are the
processor's.
"""

import time

import jax
import numpy as np
from scipy import optimize

import jaxsmooth as js
from benchmarks.extended_smoother import extended_smoother
from benchmarks.harness import Timing, row
from benchmarks.nonlinear_cases import LORENZ, PENDULUM, RADAR

LENGTH, CLOSE, PATIENCE = 10_000, 1e-8, 25.0


def timed(call):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        result = jax.block_until_ready(call())
        seconds.append(time.process_time() - began)
    return Timing(result, seconds[0], min(seconds[1:]))


def least_squares(system, y, start, least, **options):
    """Its seconds, and its objective's relative excess over `least` by then."""
    system.jacobian(start.ravel(), y)  # compiles the functions
    began = time.process_time()

    def stop_if_done(intermediate_result):
        if intermediate_result.cost < least * (1 + CLOSE) or time.process_time() > began + PATIENCE:
            raise StopIteration

    found = optimize.least_squares(
        *(system.residuals, start.ravel(), system.jacobian),
        **{"ftol": 1e-14, "xtol": 1e-14, "args": (y,), "callback": stop_if_done, **options},
    )
    return time.process_time() - began, found.cost / least - 1


def compare(name, system):
    y, model, peer = system.draw(7000, LENGTH)[1], system.model(), extended_smoother(system)
    ours, single = timed(lambda: js.smooth(model, y)), timed(lambda: peer(y))
    least, start = system.objective(np.asarray(ours.result.states), y), np.asarray(single.result)
    tries = [least_squares(system, y, start, least, x_scale=scale) for scale in (1.0, "jac")]
    theirs, excess = min(tries, key=lambda both: (max(both[1], CLOSE), both[0]))
    remark = f"{int(ours.result.iterations)} linearisations; its objective is {excess:.0e} higher"
    row(f"{name}, N = 1e4", ours.warm, "SciPy", theirs, remark)
    remark = f"its objective is {system.objective(start, y) / least - 1:.0e} higher"
    row("The same", ours.warm, "dynamax, one pass", single.warm, remark)
    row("The same, first call", ours.first, "dynamax, one pass", single.first, "with compilation")


def run():
    compare("Pendulum", PENDULUM)
    compare("Lorenz-63", LORENZ)
    compare("Range and bearing", RADAR)
