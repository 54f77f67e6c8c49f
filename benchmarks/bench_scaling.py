"""Growth with the length of the series."""

import jaxsmooth as js
from benchmarks import problems
from benchmarks.harness import compiled_with_bytes, figure, megabytes, seconds, timed


def huber(length):
    return problems.spline_model(huber=True, bounded=True), problems.exp_sine(length)[1]


def total_variation(length):
    return problems.total_variation(), problems.jumps(length)


CASES = {
    "Gaussian, K = 4": (problems.moving_point, None),
    "Total variation, ADMM": (total_variation, js.ADMM()),
    "Total variation, InteriorPoint": (total_variation, js.InteriorPoint()),
    "Constrained Huber": (huber, js.InteriorPoint()),
}


def measure(build, solver, length):
    """Seconds, iterations and the bytes that XLA plans for."""
    model, y = build(length)
    compiled, memory = compiled_with_bytes(js.smooth, model, y, solver)
    timing = timed(lambda: compiled(model, y, solver), 2)
    assert timing.result.converged
    return timing.warm, int(timing.result.iterations), memory


def run():
    for name, (build, solver) in CASES.items():
        (t5, n5, m5), (t6, n6, m6) = (measure(build, solver, n) for n in (100_000, 1_000_000))
        figure(
            f"{name}, N = 1e5 to 1e6",
            f"{seconds(t5)} to {seconds(t6)}",
            f"{n5} and {n6} iterations; time {t6 / t5:.1f}×, per iteration {t6 / n6 / t5 * n5:.1f}×; "
            f"memory {megabytes(m5)} to {megabytes(m6)}, {m6 / m5:.1f}×",
        )
    counts = [int(js.smooth(*huber(length)).iterations) for length in (1_000, 10_000)]
    figure("Constrained Huber, N = 1e3 and 1e4", "", f"{counts[0]} and {counts[1]} iterations")
