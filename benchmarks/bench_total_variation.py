"""Total variation with N = 1e5 and β = 5, to an objective within 1e-4 of the exact one."""

import cvxpy as cp
import numpy as np
from TVDCondat2013 import tvd_2013

import jaxsmooth as js
from benchmarks import problems
from benchmarks.convex import our_time, peer_time
from benchmarks.harness import figure, row, timed

LENGTH, BETA, ACCURACY = 100_000, 5.0, 1e-4


def run():
    model, y = problems.total_variation(BETA), problems.jumps(LENGTH)

    def objective(x):
        return np.sum((y - x) ** 2) / 2 + BETA * np.abs(np.diff(x)).sum()

    direct = timed(lambda: tvd_2013(y, BETA))

    def error(x):
        return objective(np.ravel(x)) / objective(direct.result) - 1

    def describe(timing):
        solution = timing.result
        return f"{int(solution.iterations)} iterations, error {error(solution.states):.0e}"

    ours = {
        solver.__name__: our_time(
            lambda tol, solver=solver: js.smooth(model, y, solver(tol=tol)),
            lambda solution: error(solution.states),
            ACCURACY,
        )[0]
        for solver in (js.InteriorPoint, js.ADMM)
    }
    ours["defaults"] = timed(lambda: js.smooth(model, y))

    x, peers = cp.Variable(LENGTH), {}
    # Expanded like this, the squares need no extra variables.
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x) / 2 - y @ x + y @ y / 2 + BETA * cp.norm1(cp.diff(x)))
    )
    name, best = "Total variation, N = 1e5, InteriorPoint", ours["InteriorPoint"]
    for solver in ("PIQP", "CLARABEL", "OSQP"):
        result = peer_time(problem, solver, lambda: error(x.value), ACCURACY)
        if result is None:
            figure(name, "", f"{solver} did not reach the accuracy")
            continue
        row(name, best.warm, solver, result[0], f"{describe(best)}; theirs {result[1]:.0e}")
        peers[solver] = result[0]
    fastest = min(peers, key=peers.get)
    for key in ("ADMM", "defaults"):
        row(f"The same, {key}", ours[key].warm, fastest, peers[fastest], describe(ours[key]))
    problem.solve("PIQP", compute_timings=True, warm_start=False)
    remarks = f"{describe(ours['defaults'])}; theirs {error(x.value):.0e}"
    row(
        "The same, both with defaults",
        ours["defaults"].warm,
        "PIQP",
        problem.solver_stats.solve_time,
        remarks,
    )
    row(
        name, best.warm, "Condat's direct algorithm", direct.warm, "exact, and for this model alone"
    )
