"""How often resampled 95% bands under an ℓ1 prior hold the true states, and how wide they are."""

import itertools

import jax
import numpy as np

import jaxsmooth as js
from jaxsmooth import Free, likelihoods, penalties

LIKELIHOODS = {"Gaussian": likelihoods.Gaussian(), "Bernoulli": likelihoods.Bernoulli()}
TRUTHS = {
    "Laplace steps": lambda rng, n: rng.normal() + np.cumsum(rng.laplace(0, 1 / 5, n)),
    "Four jumps": lambda rng, n: np.repeat(rng.normal(0, 1.5, 5), n // 5),
}


def model(beta, data):
    dynamics = js.Dynamics(penalty=penalties.L1(beta), initial=js.Normal())
    return js.Model(dynamics, LIKELIHOODS[data])


def simulate(truth, data, seed, steps=200):
    rng = np.random.default_rng(seed)
    x = TRUTHS[truth](rng, steps)
    noisy = x + rng.normal(size=steps) if data == "Gaussian" else rng.logistic(size=steps) < x
    return x, noisy.astype(float)


def band(beta, data, x, y, seed, calibrate=True):
    """The share of `x` that the band holds, and its mean width."""
    found = js.uncertainty(model(beta, data), y, draws=100, key=seed, calibrate=calibrate)
    lower, upper = (np.asarray(bound)[:, 0] for bound in found.interval())
    return np.mean((lower <= x) & (x <= upper)), np.mean(upper - lower)


def run(runs=20):
    jax.config.update("jax_enable_x64", False)  # as most users run it
    print("| Truth | Data | Median β | At that β | At 3 β | At 3 β, `calibrate=False` |")
    print("|---|---|---|---|---|---|")
    for truth, data in itertools.product(TRUTHS, LIKELIHOODS):
        betas, results = [], []
        for seed in range(runs):
            x, y = simulate(truth, data, seed)
            betas.append(beta := js.tune(model(Free(), data), y).model.dynamics.penalty.beta)
            settings = ((1, True), (3, True), (3, False))
            results.append([band(k * beta, data, x, y, seed, on) for k, on in settings])
        means, errors = np.mean(results, axis=0), np.std(results, axis=0)[:, 0] / runs**0.5
        cells = (
            f"{c:.3f} ± {e:.3f}, {w:.2f} wide" for (c, w), e in zip(means, errors, strict=True)
        )
        print(f"| {truth} | {data} | {np.median(betas):.1f} | {' | '.join(cells)} |", flush=True)
