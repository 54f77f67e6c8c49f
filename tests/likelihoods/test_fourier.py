"""The Fourier likelihood and its penalties, against the dense matrices that they avoid."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsmooth as js
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.likelihoods.fourier import Fourier, start_phases
from jaxsmooth.penalties.paired import PairedGroupL2
from tests.spectra_reference import fourier_matrices

seeds = st.integers(0, 2**32 - 1)
UNEVEN = (0.0, 0.031, 0.13, 0.2, 0.37, 0.5)


@jax.jit
def value_and_prox(likelihood, y, x, step):
    """Both in the state's own units."""
    (term,) = likelihood.terms(Data(jnp.nan_to_num(y), ~jnp.isnan(y)), x.shape[1], "y")
    unit = term.matrix[0, 0]
    return term.value(unit * x), term.prox(unit * x, step * unit**2) / unit


@pytest.mark.parametrize(("length", "width"), [(9, 1), (9, 5), (130, 30)])
@given(seed=seeds, missing=st.sampled_from([0.0, 0.1, 0.9]), decades=st.floats(-3, 3))
def test_value_and_prox_match_dense_solves(length, width, seed, missing, decades):
    rng, step = np.random.default_rng(seed), 10.0**decades
    y, x = rng.normal(size=(length, width)), rng.normal(size=(length, 12))
    y[rng.random(y.shape) < missing] = np.nan
    cov = rng.uniform(0.1, 10, length)
    value, prox = value_and_prox(Fourier(UNEVEN, js.PerStep(cov)), y, x, step)

    design = fourier_matrices(UNEVEN, length, width) * ~np.isnan(y)[:, :, None]
    design, target = design / cov[:, None, None] ** 0.5, np.nan_to_num(y) / cov[:, None] ** 0.5
    system = np.eye(12) + step * design.mT @ design
    expected = np.linalg.solve(system, x[:, :, None] + step * design.mT @ target[:, :, None])
    np.testing.assert_allclose(prox, expected[:, :, 0], atol=1e-8)
    np.testing.assert_allclose(value, np.sum((target - (design @ x[:, :, None])[:, :, 0]) ** 2) / 2)


def test_prox_has_the_derivatives_of_finite_differences_through_gaps():
    rng = np.random.default_rng(0)
    y, x, dy, dx = (rng.normal(size=(9, size)) for size in (5, 12, 5, 12))
    y[2, 1:3] = y[5] = np.nan

    def loss(t):
        likelihood = Fourier(UNEVEN, js.PerStep(jnp.arange(1.0, 10.0) + t))
        return jnp.sum(jnp.sin(value_and_prox(likelihood, y + t * dy, x + t * dx, 0.7 + t)[1]))

    difference = (loss(1e-6) - loss(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.0), difference, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e-6), (np.float64, 1e-12)])
def test_phases_stay_accurate_for_eight_hours_of_single_samples(dtype, bound):
    cycles, length = (10.3 / 125, 0.499), 8 * 3600 * 125
    with jax.enable_x64(dtype == np.float64):
        cos, sin = jax.jit(lambda: start_phases(cycles, 1, length, dtype))()
    assert cos.dtype == dtype
    steps = [1, 77_777, length - 1]
    turns = np.array([[float(Fraction(f) * n % 1) for f in cycles] for n in steps])
    found = np.asarray(cos)[steps] + 1j * np.asarray(sin)[steps]
    assert np.max(np.abs(found - np.exp(2j * np.pi * turns))) < bound


@pytest.mark.parametrize("frequencies", [[], [0.6], [-0.1], [np.nan], [[0.1]]])
def test_bad_frequencies_are_refused(frequencies):
    with pytest.raises(ValueError, match="frequencies"):
        Fourier(frequencies)


paired_prox = jax.jit(lambda beta, r, step: PairedGroupL2(beta).prox(r, step))


@given(seed=seeds, decades=st.floats(0, 5), beta=st.sampled_from([0.0, 0.3, 2.0, 50.0]))
def test_paired_prox_is_optimal_when_a_pair_has_unequal_steps(seed, decades, beta):
    rng = np.random.default_rng(seed)
    r = rng.normal(size=(4, 200)) * 10 ** rng.uniform(-decades, decades, 200)
    r[:, [0, 1, 100]] = 0
    step = 10 ** rng.uniform(-decades, decades, (1, 200))
    z = np.asarray(paired_prox(beta, r, step)).reshape(4, 2, 100)
    r, step = r.reshape(z.shape), step.reshape(1, 2, 100)
    size = np.linalg.norm(z, axis=(0, 1))
    # (r − z)/step is a subgradient: β z/‖z‖, or within a ball of radius β where z is zero.
    assert np.all(np.linalg.norm(r / step, axis=(0, 1))[size == 0] <= beta * (1 + 1e-12))
    rebuilt = z + step * beta * z / np.where(size > 0, size, 1)
    np.testing.assert_allclose(rebuilt[..., size > 0], r[..., size > 0], rtol=1e-9)


def test_paired_prox_has_finite_and_right_derivatives_at_zero_groups():
    rng = np.random.default_rng(1)
    r, change = rng.normal(size=(2, 4, 200))
    r[:, [0, 1, 100]] = 0
    step = rng.uniform(0.2, 3, (1, 200))

    def loss(t):
        return jnp.sum(jnp.sin(paired_prox(2.0 + t, r + t * change, step + t)))

    difference = (loss(1e-7) - loss(-1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.0), difference, rtol=1e-6)


nuclear_prox = jax.jit(lambda beta, r: js.penalties.Nuclear(beta).prox(r, 1.0))


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 2e-5), (np.float64, 1e-10)])
@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
@given(seed=seeds, decades=st.floats(-9, 0.2), unit=st.sampled_from([1e-25, 1.0, 1e25]))
def test_nuclear_prox_matches_an_svd_at_any_threshold(dtype, bound, shape, seed, decades, unit):
    left, _, right = np.linalg.svd(np.random.default_rng(seed).normal(size=shape), False)
    sigma, beta = np.logspace(0, -10, 12), 10.0**decades
    found = nuclear_prox(dtype(unit * beta), (unit * (left * sigma) @ right).astype(dtype))
    expected = (left * np.maximum(sigma - beta, 0)) @ right
    assert np.max(np.abs(np.asarray(found, float) / unit - expected)) < bound
