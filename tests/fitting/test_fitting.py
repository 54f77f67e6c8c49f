"""`fit` against published values, statsmodels, EM written out, and the truth of simulations."""

import functools

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsmooth as js
from benchmarks import study_learning
from benchmarks.learning_models import BINS, coleman_model
from jaxsmooth import Free, fit, likelihoods, penalties, simulate, uncertainty
from jaxsmooth.fitting.descent import FINE
from jaxsmooth.fitting.search import Search

NILE = np.asarray(nile.load().data["volume"])
Q, R = "dynamics.noise_cov", "likelihood.cov"


def level(q, r, **more):
    return js.Model(js.Dynamics(noise_cov=q), likelihoods.Gaussian(r, **more))


@pytest.mark.parametrize("start", [(None, None), (1.0, 1.0), (1e-8, 1e4), (1e9, 1e-6)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nile_variances_from_any_start(start, dtype):
    fitted = fit(level(*map(Free, start)), NILE.astype(dtype))
    assert fitted.converged
    assert fitted.values[Q].dtype == dtype
    np.testing.assert_allclose([fitted.values[Q], fitted.values[R]], [1469.1, 15099], rtol=2e-3)
    assert fitted.log_evidence == pytest.approx(-633.4646, abs=2e-3)


def test_standard_errors_match_statsmodels():
    fitted = fit(level(Free(), Free()), NILE)
    peer = UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    errors = peer.smooth([fitted.values[R], fitted.values[Q]], cov_type="approx").bse
    np.testing.assert_allclose([fitted.standard_errors[n] for n in (R, Q)], errors, rtol=1e-3)


@hypothesis.given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-6, 1.0, 1e6]))
def test_no_nearby_value_is_better_in_any_units(seed, unit):
    rng = np.random.default_rng(seed)
    y = np.cumsum(rng.normal(0, rng.choice([0, 0.1, 10]), 100)) + rng.normal(size=100)
    y[rng.integers(100, size=10)] = np.nan
    fitted = fit(level(Free(), Free()), y * unit)
    found = np.array([fitted.values[R], fitted.values[Q]]) / unit**2
    peer = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    for factors in np.exp(rng.normal(0, 0.1, (8, 2))):
        assert peer.loglike(found * factors) <= peer.loglike(found) + 1e-6


def test_a_step_of_em_is_shumway_and_stoffers():
    posterior = uncertainty(level(3000.0, 5000.0), NILE)
    x, v, c = (np.ravel(a) for a in (posterior.states, posterior.cov, posterior.lag_cov))
    q, r = np.mean(np.diff(x) ** 2 + v[1:] + v[:-1] - 2 * c), np.mean((NILE - x) ** 2 + v)
    fitted = fit(level(Free(3000.0), Free(5000.0)), NILE, method="em")
    np.testing.assert_allclose([fitted.history.values[n][1] for n in (Q, R)], [q, r], rtol=1e-3)
    assert np.all(np.diff(fitted.history.loss) < 1e-9)
    assert fitted.values[Q] == pytest.approx(1469.1, rel=1e-3)


@pytest.mark.long
def test_trials_of_unequal_length_pooled_and_apart():
    trials = [NILE[:55], NILE[55:]]
    peers = [UnobservedComponents(y, "llevel", use_exact_diffuse=True) for y in trials]

    def best(peers):
        def loss(logs):
            return -sum(peer.loglike(np.exp(logs)) for peer in peers)

        return -optimize.minimize(loss, [9.0, 7.0], method="Nelder-Mead", tol=1e-8).fun

    assert fit(level(Free(), Free()), trials).log_evidence == pytest.approx(best(peers), abs=1e-6)
    apart = fit(level(Free(), Free()), trials, per_trial=True)
    assert apart.log_evidence == pytest.approx(best(peers[:1]) + best(peers[1:]), abs=1e-6)
    assert apart.model[1].likelihood.cov == apart.values[R][1]


@pytest.mark.slow
def test_em_recovers_colemans_parameters():
    draw = functools.partial(simulate, coleman_model(), steps=25, bins=BINS // 25)
    _, y = jax.vmap(draw)(jax.random.split(jax.random.key(0), 30))
    y = {name: np.asarray(a).reshape(30, 25, -1) for name, a in y.items()}
    truth = coleman_model(mark=lambda value, start: Free(value))
    # The history is left fixed for speed; benchmarks/study_learning.py learns it too.
    model = coleman_model(mark=lambda value, start: value if np.ndim(value) else Free(start))
    fitted = fit(model, y, method="em")
    assert len(fitted.values) == 9
    for name, value in fitted.values.items():
        true = eval(f"truth.{name}.value", {"truth": truth})
        assert abs(value - true) < 3 * fitted.standard_errors[name] < 0.8 * abs(true), name


@pytest.mark.long
def test_variances_under_a_sparse_prior_do_not_collapse():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.3, 5000)) + rng.normal(size=5000)
    plain = level(Free(), Free())
    fitted = fit(js.Model(plain.dynamics, plain.likelihood, [js.StatePrior(penalties.L1(0.05))]), y)
    np.testing.assert_allclose([fitted.values[Q], fitted.values[R]], [0.09, 1], rtol=0.15)


@pytest.mark.slow
def test_gaos_noise_level_is_learned_without_the_papers_bias():
    model, y = study_learning.gao_case(400, active=5)
    fitted, (_, r) = fit(model, y, tol=1e-3), study_learning.paper_update(model, y, rounds=10)
    assert fitted.values[R] == pytest.approx(1e-4, rel=0.06)
    assert 1 / fitted.values["dynamics.penalty.beta"] == pytest.approx(0.01, rel=0.1)
    assert r < 0.8e-4


@pytest.mark.long
def test_the_bound_lies_just_below_the_evidence_of_a_quantile_loss():
    y = np.random.default_rng(0).exponential(size=200)
    loss = likelihoods.Robust(penalties.Quantile(0.3, Free(1.0)))
    fitted = fit(js.Model(js.Dynamics(noise_cov=0.0, initial=js.Normal()), loss), y)
    beta, x = fitted.values["likelihood.penalty.beta"], np.linspace(-1, 2, 3001)
    r = y - x[:, None]
    joint = np.sum(np.log(0.21 * beta) - beta * np.maximum(0.3 * r, -0.7 * r), axis=1)
    evidence = np.log(np.trapezoid(np.exp(joint + stats.norm.logpdf(x)), x))
    assert evidence - 1.5 < fitted.log_evidence < evidence


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (level(1469.0, Free(), offset=Free()), {"likelihood.offset"}),
        (level(Free(), Free(), matrix=Free()), {Q, "likelihood.matrix"}),
        (
            js.Model(
                js.Dynamics(noise_cov=Free(), initial=js.StartFrom(0.0)),
                likelihoods.Gaussian(Free(), matrix=Free(), offset=1100.0),
            ),
            {Q, "likelihood.matrix"},
        ),
    ],
)
def test_values_that_cannot_be_identified_are_named(model, names):
    with pytest.warns(js.ConvergenceWarning, match="cannot identify"):
        fitted = fit(model, NILE)
    assert set(fitted.unidentified) == names
    assert all(np.isinf(fitted.standard_errors[name]) for name in names)
    assert np.isfinite(fitted.standard_errors[R])


def test_bad_input_is_named():
    free = level(Free(), Free())
    sparse = [js.StatePrior(penalties.L1(Free()))]
    for model, y, cause in [
        (level(1.0, 1.0), NILE, "nothing to fit"),
        (js.Model(free.dynamics, free.likelihood, sparse), NILE, "pseudo-measurement"),
        (js.Model(js.Dynamics(penalty=penalties.Nuclear()), free.likelihood), NILE, "Use tune"),
        (free, np.where(NILE > 1300, np.inf, NILE), "y must be finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit(model, y)
    with pytest.warns(js.ConvergenceWarning, match="max_steps"):
        assert not fit(free, NILE, max_steps=1).converged
    with pytest.warns(js.ConvergenceWarning):
        assert not fit(free, np.ones(100)).converged


def test_the_search_solves_each_of_several_problems():
    class Rosenbrock:
        def __call__(self, x, active):
            return optimize.rosen(x.T), optimize.rosen_der(x.T).T

        def keep(self, accepted):
            pass

    starts = np.random.default_rng(0).normal(0, 3, (20, 2))
    search = Search(Rosenbrock(), starts, np.zeros(2, bool), FINE)
    search.run(1e-10, 1000)
    assert search.converged.all()
    np.testing.assert_allclose(search.x, 1, atol=1e-4)
