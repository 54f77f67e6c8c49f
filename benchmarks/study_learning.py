"""The statistical results of docs/learning.md and docs/uncertainty.md. It takes an hour."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxsmooth as js
from benchmarks.learning_models import BINS, DT, HISTORY, coleman_model
from benchmarks.particle_smoother import backward_paths, particle_filter
from jaxsmooth import (
    Free,
    fit,
    learning_curve,
    likelihoods,
    mixed_filter,
    penalties,
    simulate,
    tune,
    uncertainty,
)
from jaxsmooth.free.parameters import free_fields


def repeat(function, runs, seed=0):
    """The stacked results of `function(key)`."""
    compiled = jax.jit(function)
    results = [compiled(key) for key in jax.random.split(jax.random.key(seed), runs)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def show(label, values):
    print(
        f"- {label}: {np.mean(values):.3f} ± {np.std(values) / len(values) ** 0.5:.3f}", flush=True
    )


def covered(bounds, x):
    return jnp.mean((bounds[0] <= x) & (x <= bounds[1]))


def with_dynamics(model, **fields):
    return dataclasses.replace(model, dynamics=js.Dynamics(initial=js.StartFrom(0.0), **fields))


def sparse_step(key, x):
    """Equation (27) of Schamberg et al., with p = 0.9 and σ = 0.1."""
    keys = jax.random.split(key)
    size = 0.1 * 2 * jax.random.exponential(keys[0], x.shape)
    return x + jnp.where(jax.random.bernoulli(keys[1], 0.9, x.shape), 0, size)


def log_likelihood_of(y):
    """Of trial n, under Schamberg's parameters."""
    padded = jnp.pad(y["spikes"], ((0, 0), (4, 0)))
    history = sum(weight * padded[:, 3 - m : -1 - m] for m, weight in enumerate(HISTORY))
    exposure, counts = DT * jnp.exp(history - 3.5).sum(1), y["spikes"].sum(1)

    def at(n, x):
        choice = jax.nn.log_sigmoid((2 * y["correct"][n] - 1) * (1.75 * x - 1.417))
        time = norm.logpdf(y["reaction_times"][n], 3.69 - 0.38 * x, 0.75**0.5)
        return choice + time + 2.2 * counts[n] * x - exposure[n] * jnp.exp(2.2 * x)

    return at


def table_three(runs=500):
    model = coleman_model(spike_gain=2.2)

    def rmse(x, **estimates):
        return {
            name: jnp.sqrt(jnp.mean((a.ravel() - x.ravel()) ** 2)) for name, a in estimates.items()
        }

    def by_admm(model, y):
        solution = js.smooth(model, y, js.ADMM())
        return jnp.where(solution.converged, solution.states, jnp.nan)

    def gaussian(key):
        keys = jax.random.split(key, 3)
        x, y = simulate(model, keys[0], 25, bins=BINS)

        def propose(key, x):
            return 0.99 * x + 0.1 + 0.03**0.5 * jax.random.normal(key, x.shape)

        particles = particle_filter(keys[1], propose, log_likelihood_of(y), 25, 100)
        paths = backward_paths(keys[2], particles, lambda a, b: -((a - 0.99 * b - 0.1) ** 2) / 0.06)
        smoothed = mixed_filter(model, y).smoothed_states
        return rmse(x, ADMM=by_admm(model, y), FIS=smoothed, SMC=paths.mean(1))

    def sparse_data(key):
        keys = jax.random.split(key)
        return simulate(
            model, keys[0], states=jnp.cumsum(sparse_step(keys[1], jnp.zeros(50))), bins=BINS
        )

    def sparse(key):
        keys = jax.random.split(key)
        x, y = sparse_data(keys[0])
        particles = particle_filter(keys[1], sparse_step, log_likelihood_of(y), 50, 100)
        smoothed = mixed_filter(with_dynamics(model, noise_cov=0.04), y).smoothed_states
        paper, tuned = jax.lax.map(
            lambda beta: by_admm(with_dynamics(model, penalty=penalties.L1(beta)), y), betas
        )
        return rmse(x, ADMM=paper, tuned=tuned, FIS=smoothed, SMC=particles.mean(1))

    print(f"Schamberg's Table III: mean RMSE over {runs} runs")
    for name, errors in repeat(gaussian, runs).items():
        show(f"Gaussian state, {name}", errors)
    x, y = repeat(sparse_data, 20, seed=1)
    trials = [{name: a[i] for name, a in y.items()} for i in range(len(x))]
    tuned = tune(with_dynamics(model, penalty=penalties.L1(Free(15.0))), trials, states=x)
    betas = jnp.array([15.0, tuned.values["dynamics.penalty.beta"]])
    print(f"- β tuned on 20 other runs: {betas[1]:.1f}")
    for name, errors in repeat(sparse, runs).items():
        show(f"sparse state, {name}", errors)


def coleman_coverage(runs=500):
    def one(key):
        x, y = simulate(coleman_model(), key, 25, bins=BINS)
        results = {"Laplace": uncertainty, "mixed filter": mixed_filter}
        return {name: covered(f(coleman_model(), y).interval(), x) for name, f in results.items()}

    print(f"Coleman's simulation: coverage of 95% bands over {runs} runs")
    for name, shares in repeat(one, runs).items():
        show(name, shares)


def coleman_recovery(counts=(5, 80), steps=20, bins=500):
    """By the paper's 25th trial some sessions ask for more than one spike in a bin, a wrong model."""
    print(f"Coleman's simulation with {bins} bins a trial: estimates by EM, with standard errors")
    _, y = repeat(functools.partial(simulate, coleman_model(), steps=steps, bins=bins), max(counts))
    truth = {f.name: v for f, v in free_fields(coleman_model(mark=lambda value, _: Free(value)))}
    model, fits = coleman_model(mark=lambda _, start: Free(start)), []
    for count in counts:
        fits.append(
            fit(model, [{n: a[i] for n, a in y.items()} for i in range(count)], method="em")
        )
    print("| Value | Truth | " + " | ".join(f"{steps * count} trials" for count in counts) + " |")
    for name, value in truth.items():
        cells = (
            f"{np.round(f.values[name], 3)} ± {np.round(f.standard_errors[name], 3)}" for f in fits
        )
        print(f"| {name} | {value} | {' | '.join(cells)} |", flush=True)


def coleman_goodness(runs=40, trials=35):
    """The paper's 25 trials give too few spikes to tell any two history models apart."""
    x, y = repeat(functools.partial(simulate, coleman_model(), steps=trials, bins=BINS), runs)
    measures = (y["correct"], np.exp(y["reaction_times"]), y["spikes"])
    saturated = DT * np.exp(-3.5 + 2 * x.max(axis=(1, 2)) + HISTORY.max()) > 1
    many = y["spikes"].sum(axis=(1, 2)) >= 500
    kinds = {
        "under 500 spikes": ~saturated & ~many,
        "500 spikes or more": ~saturated & many,
        "some bins ask for more than one spike": saturated,
    }
    print(f"Coleman's simulation, {trials} trials: runs that the KS test rejects at 5%")
    for lags in (4, 0):
        curves = learning_curve(*measures, chance=1 / (1 + np.exp(1.417)), history=lags)
        rejected = np.array([curve.ks.p_value < 0.05 for curve in curves])
        counts = (f"{name}, {rejected[kind].sum()} of {kind.sum()}" for name, kind in kinds.items())
        print(f"- {lags} lags: {'; '.join(counts)}", flush=True)


def paper_update(model, y, rounds=30, rho=10.0):
    """Algorithm 1 of Gao et al., for Q = q B Bᵀ and R = r I, from q = r = 0.1."""
    dynamics, h = model.dynamics, model.likelihood.matrix
    q, r, threshold = 0.1, 0.1, model.priors[0].penalty.beta / rho
    w = dual = np.zeros((len(y), h.array.shape[-1]))
    for _ in range(rounds):
        both = {"y": likelihoods.Gaussian(r, matrix=h), "z": likelihoods.Gaussian(1 / rho)}
        dynamics = dataclasses.replace(dynamics, penalty=penalties.Quadratic(1 / q))
        solution = js.smooth(js.Model(dynamics, both), {"y": y, "z": w - dual})
        x = np.asarray(solution.states)
        q = max(np.mean(np.asarray(solution.innovations)[1:] ** 2), 1e-12)
        r = max(np.mean((y - np.einsum("npk,nk->np", h.array, x)) ** 2), 1e-12)
        w = np.sign(x + dual) * np.maximum(np.abs(x + dual) - threshold, 0)
        dual = dual + x - w
    return q, r


def gao_case(steps, active):
    """Section 4.1 with noise on `active` of the thirty states: a model with q and r free, and data."""
    rng, gain = np.random.default_rng(0), np.eye(30, active)
    h, x = rng.normal(size=(steps, 20, 30)), np.zeros((steps, 30))
    x[0, :5] = rng.normal(0, 0.2, 5)
    for n in range(1, steps):
        x[n] = 0.9 * x[n - 1] + gain @ rng.normal(0, 0.1, active)
    y = np.einsum("npk,nk->np", h, x) + rng.normal(0, 0.01, (steps, 20))
    precision = penalties.Quadratic(Free(10.0))
    model = js.Model(
        js.Dynamics(0.9, noise_gain=gain, penalty=precision, initial=js.Normal(0.0, 0.04)),
        likelihoods.Gaussian(Free(0.1), matrix=js.PerStep(h)),
        [js.StatePrior(penalties.L1(1.0))],
    )
    return model, y


def gao(cases=((5, 4000), (30, 4000), (30, 40_000))):
    """Section 4.1 leaves open whether noise drives all thirty states or the five nonzero ones."""
    print("Gao's section 4.1 with λ = 1: the truth is q = 0.01, r = 0.0001")
    for active, steps in cases:
        model, y = gao_case(steps, active)
        label, (q, r) = f"- {active} noisy states, T = {steps:,}", paper_update(model, y)
        print(f"{label}, the paper's update: q = {q:.3g}, r = {r:.3g}", flush=True)
        fitted = fit(model, y, tol=1e-3)
        (beta, r), error = fitted.values.values(), fitted.standard_errors["likelihood.cov"]
        print(f"{label}, fit: q = {1 / beta:.3g}, r = {r:.3g} ± {error:.1g}", flush=True)


def run():
    for study in (
        table_three,
        coleman_coverage,
        coleman_recovery,
        coleman_goodness,
        gao,
    ):
        study()
        print(flush=True)
