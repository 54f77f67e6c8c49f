"""Maximum likelihood and covariances for a local linear trend, beside statsmodels."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsmooth as js
from benchmarks.harness import row, seconds, timed
from jaxsmooth import fit, uncertainty


def trend_model(q, r):
    dynamics = js.Dynamics([[1.0, 1.0], [0.0, 1.0]], noise_cov=q)
    return js.Model(dynamics, js.likelihoods.Gaussian(r, matrix=[[1.0, 0.0]]))


def compare(label, y):
    peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True)
    start = peer.start_params  # both searches begin here
    model = trend_model(js.Free(start[1:]), js.Free(start[0]))
    ours = timed(lambda: fit(model, y), repeats=3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # `return_params` spares it the smoothing and the standard errors, which ours includes.
        theirs = timed(lambda: peer.fit(disp=False, maxiter=500, return_params=True), repeats=2)
    values = ours.result.values
    found = np.append(values["likelihood.cov"], values["dynamics.noise_cov"])
    lead = peer.loglike(found) - peer.loglike(theirs.result)
    remarks = f"our log likelihood is {lead:+.1e} from theirs; first call {seconds(ours.first)}"
    row(f"fit, local linear trend, {label}", ours.warm, "statsmodels", theirs.warm, remarks)

    fitted = ours.result.model
    ours = timed(lambda: uncertainty(fitted, y).cov)
    theirs = timed(lambda: peer.smooth(found, return_ssm=True).smoothed_state_cov)
    error = np.max(np.abs(ours.result - theirs.result.transpose(2, 0, 1)))
    remarks = f"covariances differ by {error:.0e}; first call {seconds(ours.first)}"
    row(f"uncertainty, the same, {label}", ours.warm, "statsmodels", theirs.warm, remarks)


def run():
    for steps in (10_000, 100):
        rng = np.random.default_rng(0)
        slope = np.cumsum(rng.normal(0, 0.03, steps))
        y = np.cumsum(slope + rng.normal(0, 0.5, steps)) + rng.normal(size=steps)
        compare(f"N = {steps:,}", y)
        if steps > 100:
            compare(f"N = {steps:,}, 5% missing", np.where(rng.random(steps) < 0.05, np.nan, y))
