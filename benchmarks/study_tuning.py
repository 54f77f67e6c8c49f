"""How well `tune` chooses β and ρ, against grids that see the true states."""

import jax
import numpy as np

import jaxsmooth as js
from jaxsmooth import Free, likelihoods, penalties, tune

LIKELIHOODS = {
    "gaussian": likelihoods.Gaussian(),
    "poisson": likelihoods.Poisson(),
    "outliers": likelihoods.Robust(penalties.Huber(1.345)),
}


def steps(rng, length, jumps):
    """A piecewise constant signal with levels of unit variance."""
    segment = np.searchsorted(np.sort(rng.choice(length, jumps)), np.arange(length))
    return rng.normal(size=jumps + 1)[segment]


def simulate(kind, seed, length):
    """Steps, one in 50 samples, seen through unit noise, counts, or noise with 10% outliers."""
    rng = np.random.default_rng(seed)
    x = steps(rng, length, length // 50)
    if kind == "poisson":
        x = 1.5 + 0.6 * x
        return x, rng.poisson(np.exp(x)).astype(float)
    y = x + rng.normal(size=length)
    if kind == "outliers":
        y += (rng.random(length) < 0.1) * rng.normal(0, 50, length)
    return x, y


def total_variation(beta, kind="gaussian"):
    return js.Model(js.Dynamics(penalty=penalties.L1(beta)), LIKELIHOODS[kind])


def rmse(model, y, x):
    states = np.asarray(js.smooth(model, y).states).reshape(x.shape)
    return float(np.sqrt(np.mean((states - x) ** 2)))


def best_on_grid(error, low, high):
    """The β and error at the least of a coarse grid, refined to steps of 4%."""
    coarse = min(np.geomspace(low, high, 12), key=error)
    fine = coarse * 1.04 ** np.arange(-10, 11)
    errors = [error(beta) for beta in fine]
    return fine[np.argmin(errors)], min(errors)


def from_far_starts(kind, seed, length=2000):
    """The tuned RMSE over the best, from β 100 times too small and 100 times too large."""
    x, y = simulate(kind, seed, length)
    beta, best = best_on_grid(lambda beta: rmse(total_variation(beta, kind), y, x), 0.5, 50)
    results = (tune(total_variation(Free(beta * factor), kind), y) for factor in (0.01, 100))
    return [rmse(result.model, y, x) / best for result in results]


def components(seed, length):
    """Sixteen series whose jumps range from one in 8 samples to one in 500."""
    rng = np.random.default_rng(seed)
    x = np.stack([steps(rng, length, int(length / gap)) for gap in np.geomspace(8, 500, 16)], 1)
    return x, x + rng.normal(size=x.shape)


def per_component(seed, length=1000):
    """On new data, the RMSE with 16 tuned βs and with the single β that is best for that data."""
    result = tune(total_variation(Free(np.ones(16))), components(2 * seed, length)[1])
    x, y = components(2 * seed + 1, length)
    single = best_on_grid(lambda beta: rmse(total_variation(np.full(16, beta)), y, x), 0.5, 50)
    return rmse(result.model, y, x), single[1]


SOLVER_MODELS = {
    "total variation": ("gaussian", total_variation(5.0)),
    "Huber loss, total variation": ("outliers", total_variation(3.0, "outliers")),
}


def after_thirty_iterations(kind, model, length=500, trials=8):
    """The RMS distance to the exact states on new trials, for tuned, fixed and adaptive ρ."""
    ys = np.stack([simulate(kind, seed, length)[1] for seed in range(2 * trials)])
    tuned = tune(model, list(ys[:trials]), js.ADMM(Free(), 30, 0.0, relaxation=Free())).solver
    smooth = jax.jit(jax.vmap(js.smooth, in_axes=(None, 0, None)))
    exact = smooth(model, ys[trials:], js.InteriorPoint()).states
    solvers = {
        "tuned": tuned,
        "fixed": js.ADMM(1.0, 30, 0.0, adaptive=False),
        "adaptive": js.ADMM(None, 30, 0.0),
    }
    errors = {name: smooth(model, ys[trials:], s).states - exact for name, s in solvers.items()}
    return {name: float(np.sqrt(np.mean(np.square(e)))) for name, e in errors.items()}


def run():
    jax.config.update("jax_enable_x64", False)  # as most users run it
    print("| Data | Seeds | Tuned RMSE over best: mean | worst |\n|---|---|---|---|")
    for kind in LIKELIHOODS:
        ratios = np.array([from_far_starts(kind, seed) for seed in range(4)])
        print(f"| {kind} | {len(ratios)} | {ratios.mean():.3f} | {ratios.max():.3f} |", flush=True)
    print("\nRMSE on new data: {:.3f} with 16 tuned βs, {:.3f} with one".format(*per_component(0)))
    print("\n| Model | Error after 30 iterations: tuned | ρ = 1 | adaptive |\n|---|---|---|---|")
    for name, (kind, model) in SOLVER_MODELS.items():
        errors = after_thirty_iterations(kind, model).values()
        print("| {} | {:.1e} | {:.1e} | {:.1e} |".format(name, *errors), flush=True)
