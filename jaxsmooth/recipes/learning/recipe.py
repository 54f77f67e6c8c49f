"""`learning_curve`: the learning analysis of Coleman et al., from choices, times and spikes."""

import dataclasses
import statistics
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.batch.mapping import map_trials
from jaxsmooth.batch.reading import read
from jaxsmooth.batch.trials import Group, group_blocks
from jaxsmooth.core import compiling, linalg
from jaxsmooth.core.arguments import check_choice, check_count, check_positive
from jaxsmooth.core.progress import progress_bar
from jaxsmooth.fitting.entry import fit
from jaxsmooth.fitting.layout import Layout
from jaxsmooth.fitting.objective import Evidence, first_expansion
from jaxsmooth.fitting.search import Search
from jaxsmooth.free.parameters import Parameters, free_fields, with_values
from jaxsmooth.likelihoods import Bernoulli, PointProcess
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.likelihoods.gaussian import Residual
from jaxsmooth.model import checks
from jaxsmooth.model.data import cast
from jaxsmooth.model.description import Model
from jaxsmooth.model.lowering import lower
from jaxsmooth.plot import learning as drawing
from jaxsmooth.posterior import laplace
from jaxsmooth.posterior.variational import closest_gaussian
from jaxsmooth.recipes.learning.data import Subject, as_model_data, read_subjects
from jaxsmooth.recipes.learning.ks import KSTest, rescaling_test
from jaxsmooth.recipes.learning.model import Settings, default_model
from jaxsmooth.smoothing import ConvergenceWarning, ready, report, solve_problem
from jaxsmooth.solvers.solution import Status

_MAX_STEPS = 1000
_MOST_PADDED_ENTRIES = 100_000
_KINDS = {"correct": Bernoulli, "reaction_times": Residual, "spikes": PointProcess}


@dataclasses.dataclass(frozen=True, repr=False)
class LearningCurve:
    """One subject's learning. Arrays are `(N,)`; what belongs to a measure not given is `None`.

    Attributes:
        probability, lower, upper: the probability of a correct response, and its band.
        learning_trial: the index of the trial from which `lower` stays above `chance` to the end;
            `None` if there is none.
        reaction_times: the fitted median reaction time, in the data's unit.
        rate: the fitted firing rate over each trial, history included, in spikes per unit of `dt`.
        ks: the time-rescaling test of the spike model; `None` if there are no spikes.
        state, state_lower, state_upper: the learning state and its band.
        model, y: the fitted `Model`, and its data: the measures, with reaction times as logs.
        measures: the measures as given, by name.
        chance, level: as given.
        converged: whether the fit and the band can be trusted.
    """

    probability: np.ndarray | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    learning_trial: int | None
    reaction_times: np.ndarray | None
    rate: np.ndarray | None
    ks: KSTest | None
    state: np.ndarray
    state_lower: np.ndarray
    state_upper: np.ndarray
    model: Model
    y: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    chance: float
    level: float
    converged: bool

    def plot(self, ax: Any = None, *, measure: str | None = None, unit: str = "") -> Any:
        """Draw "correct", "reaction_times" or "spikes" with its fit; by default the first given."""
        return drawing.learning_curve(self, ax, measure=measure, unit=unit)

    def __repr__(self) -> str:
        parts = [f"{len(self.state)} trials"]
        for name in ("probability", "reaction_times", "rate"):
            if (curve := getattr(self, name)) is not None:
                parts.append(f"{name} {curve[0]:.3g} → {curve[-1]:.3g}")
        if self.probability is not None:
            parts.append(f"learning_trial={self.learning_trial}")
        return f"LearningCurve({', '.join(parts)}{'' if self.converged else ', not converged'})"


def learning_curve(
    correct: Any = None,
    reaction_times: Any = None,
    spikes: Any = None,
    *,
    chance: float = 0.5,
    learning: Literal["gradual", "sudden"] = "gradual",
    level: float = 0.95,
    dt: float = 0.001,
    history: int = 0,
    model: Model | None = None,
    progress: bool | None = None,
) -> Any:
    """Track learning from any of choices, reaction times and spikes, fitting the parameters.

    NaN is missing. For many subjects, give each measure as a list with one entry for each, of any
    lengths, a pandas `groupby`, or an array with a leading axis. Each gets their own parameters.

    Args:
        correct: `(N,)`, 1 or `True` for a correct response.
        reaction_times: `(N,)`, positive.
        spikes: `(N, bins)` spikes in each bin of each trial, or `(N,)` counts.
        chance: the probability of being correct by guessing.
        learning: "gradual" for Gaussian steps of the state, or "sudden" for a few jumps (ℓ1).
        level: the probability that the bands hold.
        dt: the width of a bin of `spikes`.
        history: how many bins back a spike may affect the rate.
        model: a model of your own in place of the default, with one state and a dict of
            likelihoods named like the measures. That of "reaction_times" sees their logarithms.
            Its `Free` values, if any, are fitted.
        progress: whether to show a bar; by default, in a terminal or notebook.

    Returns:
        A `LearningCurve`, or a list of them for many subjects.
    """
    settings = _settings(chance, learning, level, dt, history, spikes)
    measures = {"correct": correct, "reaction_times": reaction_times, "spikes": spikes}
    subjects, many = read_subjects(measures)
    data = [as_model_data(subject) for subject in subjects]
    if model is None:
        models, converged = _fit_default(data, settings, progress)
    else:
        models, converged = _fit_given(model, data, settings, progress)

    curves: list[Any] = [None] * len(subjects)
    for group in _groups(models, data):
        stacked = jax.device_get(_estimates(group.model, group.data, group.steps))
        for row, (i, length) in enumerate(zip(group.indices, group.lengths, strict=True)):
            status = Status(int(stacked["status"][row]))
            if status in (Status.INVALID_INPUT, Status.UNDETERMINED):
                report(status, "learning_curve", *ready(models[i], data[i], None))
            found = {name: a[row, :length] for name, a in stacked.items() if name != "status"}
            trusted = bool(converged[i]) and status == Status.CONVERGED
            curves[i] = _curve(found, subjects[i], models[i], chance, level, trusted)
    if failed := [i for i, curve in enumerate(curves) if not curve.converged]:
        warnings.warn(
            f"learning_curve did not converge{f' for subjects {failed}' if many else ''}. Check "
            "that the reaction times vary, or try fewer lags of history, or float64.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return curves if many else curves[0]


def _settings(
    chance: Any, learning: Any, level: Any, dt: Any, history: Any, spikes: Any
) -> Settings:
    check_positive(level, "level", below=1)
    check_choice(learning, "learning", ("gradual", "sudden"))
    chance, dt = check_positive(chance, "chance", below=1), check_positive(dt, "dt")
    if check_count(history, "history", 0) and spikes is None:
        raise ValueError("history concerns the spikes, but none were given.")
    return Settings(chance, learning == "sudden", dt, int(history))


def _groups(models: Any, data: Sequence[Subject]) -> list[Group]:
    """Padded to a power of two if that is cheap, so that similar sessions share their compilation."""
    arrays = [array for subject in data for array in subject.values()]
    padded = max(128, 1 << (max(map(len, arrays)) - 1).bit_length())
    cheap = padded * sum(array[0].size for array in arrays) <= _MOST_PADDED_ENTRIES
    return group_blocks(read(models, data), [padded] if cheap else [])


def _fit_default(
    data: Sequence[Subject], settings: Settings, progress: bool | None
) -> tuple[list[Model], np.ndarray]:
    priors = [default_model(subject, settings) for subject in data]
    template, widths = priors[0]
    groups = _groups(template, data)
    dtype = jax.tree.leaves(groups[0].data)[0].dtype
    parameters = Parameters.of(cast(template, dtype))
    centres = [{f.name: v for f, v in free_fields(cast(model, dtype))} for model, _ in priors]
    layout = Layout.of(parameters, centres, widths)
    evidence = Evidence(groups, layout, "auto", ridge=1.0)
    with progress_bar(None, "learning_curve", "step", progress) as bar:
        limited = np.ones(len(layout.names), bool)
        search = Search(
            evidence, layout.zeros(), limited, evidence.resolution, lambda _: bar.update()
        )
        search.run(evidence.resolution.tol, _MAX_STEPS)
    values = layout.values(search.x)
    models = [with_values(template, {n: v[i] for n, v in values.items()}) for i in range(len(data))]
    return models, search.converged


def _fit_given(
    model: Model, data: Sequence[Subject], settings: Settings, progress: bool | None
) -> tuple[list[Model], np.ndarray]:
    parts = model.likelihood if isinstance(model, Model) else None
    if not isinstance(parts, dict) or set(parts) != set(data[0]):
        keys = ", ".join(f"{name!r}: ..." for name in data[0])
        raise ValueError(
            f"model must be a Model with likelihood={{{keys}}}, to match the measures."
        )
    for name, likelihood in parts.items():
        if not isinstance(likelihood, _KINDS[name]):
            wanted = "Gaussian or Robust" if name == "reaction_times" else _KINDS[name].__name__
            raise TypeError(f"The likelihood of {name} must be {wanted}, but is {likelihood!r}.")
    if settings.sudden or settings.history or settings.dt != 0.001:
        raise ValueError(
            "learning, history and dt describe the default model; omit them with model."
        )
    if not free_fields(model):
        return [model] * len(data), np.ones(len(data), bool)
    fitted = fit(model, list(data), per_trial=True, progress=progress)
    return fitted.model, np.full(len(data), fitted.converged)


@compiling.jit
def _estimates(*group: Any) -> dict[str, Array]:
    return map_trials(_estimate, *group, chunk=256)


def _estimate(model: Model, data: dict[str, Data], steps: Array | None) -> dict[str, Array]:
    """Each measure's predictor at the MAP, and the moments from which the bands are drawn."""
    problem = lower(model, data, steps)
    if problem.drift.shape[1] != 1:
        raise ValueError(f"model must have one state, but has {problem.drift.shape[1]}.")
    mode = laplace.find_mode(problem, first_expansion({}, model, data, steps), "auto")
    states, status, valid = mode.path.states, mode.status, checks.is_valid(model, data)
    if mode.expansion.squares:
        solution = solve_problem(problem, None, None, "auto", valid)
        states, status = solution.states, jnp.maximum(status, solution.status)
    band = closest_gaussian(problem, mode.expansion, "auto")
    status = jnp.maximum(status, jnp.where(band.settled, 0, int(Status.MAX_ITERATIONS)))

    found = {"state": states, "mean": band.mean, "std": jnp.sqrt(linalg.diagonal(band.cov))}
    found |= {name: part.predictor(states) for name, part in model.likelihood.items()}
    if choices := model.likelihood.get("correct"):
        found["logit_mean"] = choices.predictor(band.mean)
        found["logit_std"] = jnp.sqrt(choices.predictor_variances(band.cov))
    found = {name: a[:, 0] for name, a in found.items()}
    if neuron := model.likelihood.get("spikes"):
        effect = neuron.history_effect(data["likelihood['spikes']"].values)
        found["spikes"] = jnp.exp(found["spikes"][:, None] + effect)
    return found | {"status": jnp.where(valid, status, int(Status.INVALID_INPUT))}


def _curve(
    found: dict[str, np.ndarray],
    subject: Subject,
    model: Model,
    chance: float,
    level: float,
    converged: bool,
) -> LearningCurve:
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2)

    def with_band(centre: str, mean: str, std: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lower, upper = (found[mean] + sign * reach * found[std] for sign in (-1, 1))
        return found[centre], np.minimum(lower, found[centre]), np.maximum(upper, found[centre])

    probability = lower = upper = learning_trial = reaction_time = rate = ks = None
    if "correct" in subject:
        logits = with_band("correct", "logit_mean", "logit_std")
        probability, lower, upper = (np.exp(-np.logaddexp(0, -logit)) for logit in logits)
        if lower[-1] > chance:
            learning_trial = int(np.max(np.flatnonzero(lower <= chance), initial=-1)) + 1
    if "reaction_times" in subject:
        reaction_time = np.exp(found["reaction_times"])
    if "spikes" in subject:
        rate, spikes = (
            found["spikes"].mean(axis=1),
            subject["spikes"].reshape(found["spikes"].shape),
        )
        ks = rescaling_test(spikes, found["spikes"] * float(model.likelihood["spikes"].dt), seed=0)
    fits = (probability, lower, upper, learning_trial, reaction_time, rate, ks)
    state = with_band("state", "mean", "std")
    y = as_model_data(subject)
    return LearningCurve(*fits, *state, model, y, subject, chance, level, converged)
