"""Constrained Huber smoothing (Aravkin et al., section 5.3), to an objective within 1e-6."""

import cvxpy as cp
import numpy as np

import jaxsmooth as js
from benchmarks import problems
from benchmarks.convex import our_time, peer_time
from benchmarks.harness import figure, row, timed

LENGTH, ACCURACY = 100_000, 1e-6


def run():
    model, (_, y) = problems.spline_model(huber=True, bounded=True), problems.exp_sine(LENGTH)
    whitener = np.linalg.inv(np.linalg.cholesky(model.dynamics.noise_cov))
    x = cp.Variable((LENGTH, 2))
    innovations = (x[1:] - x[:-1] @ model.dynamics.transition.T) @ whitener.T
    cost = (cp.sum(cp.huber(innovations)) + cp.sum(cp.huber((y - x[:, 1]) / 0.05))) / 2
    problem = cp.Problem(cp.Minimize(cost), [x[:, 1] >= np.exp(-1), x[:, 1] <= np.exp(1)])

    def objective(states):
        x.value = np.asarray(states)
        return cost.value

    # The peers come within the accuracy of this value from outside, which vouches for it.
    best = objective(js.smooth(model, y, js.InteriorPoint(tol=1e-11)).states)

    def error(states):
        outside = np.max(np.abs(np.log(np.abs(states[:, 1])))) - 1
        return max(abs(objective(states) / best - 1), outside / 100)

    ours, reached = our_time(
        lambda tol: js.smooth(model, y, js.InteriorPoint(tol=tol)),
        lambda s: error(s.states),
        ACCURACY,
    )
    name, peers = "Constrained Huber, N = 1e5", {}
    for solver in ("PIQP", "CLARABEL", "MOREAU"):
        result = peer_time(problem, solver, lambda: error(x.value), ACCURACY)
        if result is None:
            figure(name, "", f"{solver} did not reach the accuracy")
            continue
        remarks = (
            f"{int(ours.result.iterations)} iterations, error {reached:.0e}; theirs {result[1]:.0e}"
        )
        row(name, ours.warm, solver, result[0], remarks)
        peers[solver] = result[0]
    default, fastest = timed(lambda: js.smooth(model, y), 3), min(peers, key=peers.get)
    remarks = (
        f"{int(default.result.iterations)} iterations, error {error(default.result.states):.0e}"
    )
    row(
        "The same, defaults",
        default.warm,
        fastest,
        peers[fastest],
        f"{remarks}; first call {default.first:.0f} s",
    )
