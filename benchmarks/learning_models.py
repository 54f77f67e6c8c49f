"""The simulated learning experiments of Coleman et al. (section V-A) and Schamberg et al. (IV-A)."""

import numpy as np

import jaxsmooth as js
from jaxsmooth import likelihoods

HISTORY = np.array([-20.0, -5.0, 1.0, 3.0])
BINS, DT = 5000, 0.001


def coleman_model(spike_gain=2.0, mark=lambda value, start: value):
    """Coleman's model. `mark(value, start)` stands in for each value that can be identified."""
    return js.Model(
        js.Dynamics(mark(0.99, 0.9), mark(0.1, 0.2), 0.03, initial=js.StartFrom(0.0)),
        {
            "correct": likelihoods.Bernoulli(matrix=mark(1.75, 1.0), offset=mark(-1.417, 0.0)),
            "reaction_times": likelihoods.Gaussian(
                mark(0.75, 1.0), matrix=mark(-0.38, -1.0), offset=mark(3.69, 3.0)
            ),
            "spikes": likelihoods.PointProcess(
                DT,
                mark(HISTORY, 0 * HISTORY),
                matrix=mark(spike_gain, 1.0),
                offset=mark(-3.5, -2.0),
            ),
        },
    )
