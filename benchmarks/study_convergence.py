"""Figure 6 of Aravkin et al. redrawn with our two solvers. Writes docs/images/convergence.png."""

import itertools
import pathlib

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import jaxsmooth as js
from benchmarks import baselines, problems
from jaxsmooth import likelihoods, penalties

LENGTH, DT, SIGMA, START = 100, 4 * np.pi / 100, 0.5, np.array([-1.0, 0.0])
FIRST_ORDER = {
    "subgradient": baselines.subgradient,
    "proximal gradient": baselines.proximal_gradient,
    "FISTA": baselines.fista,
    "Chambolle–Pock V1": baselines.chambolle_pock_v1,
    "Chambolle–Pock V2": baselines.chambolle_pock_v2,
}


def sine_with_outliers():
    """Problem (42), as a `Model` with its data, and in the baselines' form."""
    rng = np.random.default_rng(0)
    noise = np.where(rng.random(LENGTH) < 0.1, 5, SIGMA) * rng.normal(size=LENGTH)
    y = np.sin(-DT * np.arange(1, LENGTH + 1)) + noise
    free = problems.spline_dynamics(DT, penalties.Quadratic())
    dynamics = js.Dynamics(free.transition, noise_cov=free.noise_cov, initial=js.StartFrom(START))
    likelihood = likelihoods.Robust(penalties.L1(), SIGMA**2, matrix=[[0, 1]])
    model = js.Model(dynamics, likelihood, [js.StatePrior(penalties.LInfBall(1.0))])

    whitener, steps = np.linalg.inv(np.linalg.cholesky(free.noise_cov)), sp.eye_array(LENGTH)
    process = sp.kron(steps, whitener) - sp.kron(
        sp.eye_array(LENGTH, k=-1), whitener @ free.transition
    )
    z = np.pad(whitener @ free.transition @ START, (0, 2 * LENGTH - 2))
    return (
        model,
        y,
        baselines.Problem(sp.kron(steps, [[0, 1.0]]).tocsr(), y, SIGMA, process.tocsr(), z),
    )


def gaussian_differences(model, y):
    """How far the two classical smoothers are from ours, on the model's Gaussian counterpart."""
    a, q, c = model.dynamics.transition, model.dynamics.noise_cov, model.likelihood.matrix
    ours = js.smooth(js.Model(model.dynamics, likelihoods.Gaussian(SIGMA**2, matrix=c)), y).states
    for smoother in (baselines.rauch_tung_striebel, baselines.mayne_fraser):
        theirs = smoother(a, q, c, np.array([[SIGMA**2]]), a @ START, q, y[:, None])
        yield smoother.__name__, np.abs(ours - theirs).max()


def run():
    model, y, problem = sine_with_outliers()
    for name, difference in gaussian_differences(model, y):
        print(f"{name}: Gaussian states differ from ours by {difference:.0e}")
    curves = {
        name: np.array([problem.objective(x) for x in itertools.islice(method(problem), 50_000)])
        for name, method in FIRST_ORDER.items()
    }
    for solver in (js.ADMM(tol=1e-11, history=True), js.InteriorPoint(tol=1e-12, history=True)):
        solution = js.smooth(model, y, solver)
        curves[f"jaxsmooth {type(solver).__name__}"] = solution.history.objective[
            : solution.iterations
        ]
    best = float(solution.objective)

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    print("\n| Method | Iterations to stay within 1e-6 of the optimum |\n|---|---|")
    for name, curve in curves.items():
        gap = np.maximum(np.abs(np.asarray(curve) - best), 1e-11)
        last = np.flatnonzero(gap > 1e-6 * best)[-1] + 2
        print(f"| {name} | {f'{last:,}' if last <= len(gap) else f'over {len(gap):,}'} |")
        style = {"label": name, "lw": 2.2 if name.startswith("jaxsmooth") else 1}
        axes[0].loglog(np.arange(1, len(gap) + 1), gap, **style)
        axes[1].semilogy(np.arange(1, len(gap[:300]) + 1), gap[:300], **style)
    axes[0].set(xlabel="iteration", ylabel="|objective − optimum|", title="50,000 iterations")
    axes[1].set(xlabel="iteration", title="The first 300")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(pathlib.Path(__file__).parents[1] / "docs/images/convergence.png", dpi=90)
