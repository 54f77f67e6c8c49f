"""The probability of a correct choice, with the other measures as a regressor that it may ignore.

The log odds above chance are a random walk, or else a calmer one plus some multiple of the state
that the other measures give. That state is estimated without the choices, so whatever it does,
only the choices can show that choices improved. The two accounts are weighed by their evidence.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxsmooth.core.markers import PerStep
from jaxsmooth.likelihoods import Bernoulli
from jaxsmooth.model.description import Dynamics, Model, Normal
from jaxsmooth.penalties import L1
from jaxsmooth.recipes.learning.estimates import Course, Estimate, estimate
from jaxsmooth.recipes.learning.model import Settings

# The variance that the walk gains over all the trials is near these, alone and beside a regressor.
# Its logarithm has this standard deviation, and is sought within so many of them.
_ALONE, _BESIDE, _WIDTH, _FARTHEST = 4.0, 0.25, 1.5, 8
# The variance of the regressor's weight, in log odds for each of its standard deviations.
_WEIGHT = 1.5


def fit_choices(correct: np.ndarray, others: Estimate | None, settings: Settings) -> Estimate:
    """`others`, the fit to reaction times and spikes if there are any, completed by the choices."""
    chance, count = float(np.log(settings.chance / (1 - settings.chance))), len(correct)
    choices = Bernoulli(offset=chance)
    if others is None:

        def walk(variance: float) -> Model:
            if settings.sudden:
                dynamics = Dynamics(penalty=L1(variance**-0.5), initial=Normal(0.0, 1.0))
            else:
                dynamics = Dynamics(noise_cov=variance, initial=Normal(0.0, 1.0))
            return Model(dynamics, {"correct": choices})

        found, logits = _integrated(walk, _ALONE / count, correct, 1)
        return found._replace(logits=logits, state=_above(logits, chance))

    # A state that is flat beside its own uncertainty is a regressor near zero, and has low odds.
    shape, _, doubt = others.state
    unit = float(np.sqrt(np.var(shape) + np.mean(doubt) / 4)) or 1.0
    log_odds = 2 * np.log(np.var(shape) / (np.var(shape) + np.mean(doubt) + 1e-30) + 1e-9)
    rows = np.stack([np.ones(count), (shape - shape[0]) / unit], axis=1)
    regressed = {"correct": dataclasses.replace(choices, matrix=PerStep(rows[:, None]))}

    def beside(weight: float, variance: float) -> Model:
        gain, start = np.array([[variance**0.5], [0.0]]), Normal(0.0, np.array([1.0, weight]))
        dynamics = Dynamics(noise_gain=gain, initial=start)
        return Model(
            dataclasses.replace(dynamics, penalty=L1()) if settings.sudden else dynamics, regressed
        )

    apart, alone = _integrated(functools.partial(beside, 0.0), _ALONE / count, correct, 2)
    shared, both = _integrated(functools.partial(beside, _WEIGHT), _BESIDE / count, correct, 2)
    log_odds += shared.log_evidence - apart.log_evidence
    coupling = float(np.exp(-np.logaddexp(0, -log_odds)))
    explained = both.mode - chance - shared.state.mode
    gain = float(rows[:, 1] @ explained / (rows[:, 1] @ rows[:, 1] or 1.0)) / unit
    # The regressor's own error counts, up to what the choices alone leave open.
    added = np.clip(alone.variance - both.variance, 0, gain**2 * doubt.astype(both.mean.dtype))
    both = both._replace(variance=both.variance + added)
    mode, mean, variance = (a + coupling * (b - a) for a, b in zip(alone, both, strict=True))
    logits = Course(
        mode, mean, variance + coupling * (1 - coupling) * (both.mean - alone.mean) ** 2
    )

    gain *= coupling
    part = Bernoulli(matrix=gain, offset=float(np.mean(mode - gain * shape)))
    return others._replace(
        model=Model(others.model.dynamics, {"correct": part, **others.model.likelihood}),
        converged=others.converged and apart.converged and shared.converged,
        state=_above(logits, chance),
        logits=logits,
        coupling=coupling,
    )


def _above(logits: Course, chance: float) -> Course:
    return Course(logits.mode - chance, logits.mean - chance, logits.variance)


def _integrated(
    build: Callable[[float], Model], centre: float, correct: np.ndarray, states: int
) -> tuple[Estimate, Course]:
    """The estimate at the likeliest step variance, and log odds that allow for that being unsure.

    Its log posterior is taken for a parabola, in steps of the prior's width. The variance that it
    adds is that of Kass and Steffey, and the evidence is integrated over it.
    """

    @functools.cache
    def at(place: float, exact: bool = False) -> Estimate:
        model = build(centre * float(np.exp(_WIDTH * place)))
        found = estimate(model, {"correct": correct}, exact=exact, states=states)
        return found._replace(log_evidence=found.log_evidence - place**2 / 2)

    best = 0
    for way in (1, -1):
        while way * best < _FARTHEST and at(best + way).log_evidence > at(best).log_evidence:
            best += way
    below, middle, above = at(best - 1), at(best), at(best + 1)
    bend = max(2 * middle.log_evidence - below.log_evidence - above.log_evidence, 0.5)
    shift = (above.log_evidence - below.log_evidence) / (2 * bend)
    found = at(best + float(np.clip(shift, -0.5, 0.5)), True)
    assert found.logits and below.logits and above.logits
    added = (above.logits.mode - below.logits.mode) ** 2 / (4 * bend)
    return (
        found._replace(log_evidence=found.log_evidence - float(np.log(bend)) / 2),
        found.logits._replace(variance=found.logits.variance + added),
    )
