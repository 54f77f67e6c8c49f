"""The simulated signals of Schamberg et al. and Gao et al., for benchmarks and tests."""

import numpy as np

import jaxsmooth as js

# Gao et al., eq. 19: (Hz, from, to) in seconds.
GAO_TONES = [
    (4.5, 0, 50),
    (0.5, 1, 15),
    (3, 1, 25),
    (2, 15, 40),
    (1.3, 25, 30),
    (4, 30, 50),
    (1, 40, 50),
]


def envelopes(t):
    """The amplitudes at 10 Hz and 11 Hz in Schamberg et al., eq. 32."""
    return 10 * np.cos(2 * np.pi * 0.04 * t) ** 8, 10 * np.exp(4 * (t % 600 - 600) / 600)


def two_lines(seconds=600, seed=0):
    """That signal at 125 Hz, repeating every 600 s."""
    t = np.arange(125 * seconds) / 125
    first, second = envelopes(t)
    clean = first * np.sin(2 * np.pi * 10 * t) + second * np.cos(2 * np.pi * 11 * t)
    return clean + np.random.default_rng(seed).normal(size=len(t))


def switching_tones(seed=0):
    """Gao et al., eq. 19: 50 s at 100 Hz."""
    t = np.arange(5000) / 100
    clean = sum(np.sin(2 * np.pi * f * t) * ((a <= t) & (t < b)) for f, a, b in GAO_TONES)
    return clean + np.random.default_rng(seed).normal(0, 0.1, len(t))


def sparse_system(steps, seed=0):
    """Section 4.1 of Gao et al.: 5 of 30 states move, seen through 20 random channels.

    Returns the states, the data and the `(T, 20, 30)` measurement matrices.
    """
    rng = np.random.default_rng(seed)
    states, active = np.zeros((steps, 30)), rng.choice(30, 5, replace=False)
    state = rng.normal(size=5)
    for n in range(steps):
        states[n, active] = state = 0.99 * state + rng.normal(0, 0.1, 5)
    matrix = rng.normal(size=(steps, 20, 30))
    return (
        states,
        np.einsum("npk,nk->np", matrix, states) + rng.normal(0, 0.01, (steps, 20)),
        matrix,
    )


def sparse_model(matrix, beta=None):
    """Its model, with an ℓ1 penalty on the states unless `beta` is `None`."""
    return js.Model(
        js.Dynamics(0.99, noise_cov=0.1**2, initial=js.Normal(0.0, 1.0)),
        js.likelihoods.Gaussian(0.01**2, matrix=js.PerStep(matrix) if matrix.ndim == 3 else matrix),
        [] if beta is None else [js.StatePrior(js.penalties.L1(beta))],
    )


def relative_error(found, states):
    """Gao et al., eq. 17."""
    return np.linalg.norm(found - states, axis=1).sum() / np.linalg.norm(states, axis=1).sum()
