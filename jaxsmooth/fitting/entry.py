"""`fit`: the `Free` values of a model, by maximum likelihood."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxsmooth.batch.mapping import as_mesh
from jaxsmooth.core.arguments import check_choice, check_count, check_positive
from jaxsmooth.core.progress import progress_bar
from jaxsmooth.core.pytree import is_traced
from jaxsmooth.fitting import em
from jaxsmooth.fitting.diagnosis import diagnose, with_scale_fixed
from jaxsmooth.fitting.objective import Evidence, Layout
from jaxsmooth.fitting.search import Search
from jaxsmooth.free.parameters import Parameters
from jaxsmooth.free.result import SearchHistory, SearchResult
from jaxsmooth.free.trials import Trials
from jaxsmooth.kalman import Scan
from jaxsmooth.model.description import Model
from jaxsmooth.smoothing import ConvergenceWarning, check_options
from jaxsmooth.solvers.solution import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted(SearchResult):
    """The result of `fit`. With `per_trial`, `model` is a list and each array gains a leading axis.

    Attributes:
        model: the model with the learned values in place of its `Free`s.
        values: those values by name, such as `"dynamics.noise_cov"`.
        standard_errors: of each value, from the curvature of the log evidence. They are infinite
            for a value that is unidentified or has gone to its limit.
        log_evidence: the maximum, summed over the trials.
        unidentified: the names of the values that the data cannot tell.
        history: `loss`, which is −log evidence, and the values at each step.
        converged, message: whether a maximum was found, and why the search stopped.
    """

    standard_errors: dict[str, Any]
    log_evidence: float
    unidentified: tuple[str, ...]

    def _shown(self, name: str) -> str:
        error = self.standard_errors[name]
        return super()._shown(name) + ("" if np.ndim(error) else f" ± {error:.3g}")


def fit(
    model: Model | Sequence[Model],
    y: Any,
    *,
    method: Literal["gradient", "em"] = "gradient",
    per_trial: bool = False,
    max_steps: int = 1000,
    tol: float | None = None,
    observed: Any = None,
    scan: Scan = "auto",
    devices: Any = None,
    progress: bool | None = None,
) -> Fitted:
    """Learn the values marked `Free` in `model`, by maximising the evidence p(y).

    The evidence is exact for a Gaussian model, Laplace's approximation for smooth likelihoods, and
    a variational lower bound for `L1`, `ElasticNet`, `GroupL2`, `Huber`, `Quantile` and `StudentT`.
    It warns if it finds no maximum, or if the data cannot identify some of the values. After
    Ctrl-C it warns and returns the best values so far.

    Args:
        model: a model, or a list with one for each trial, all with the same `Free`s.
        y: one series as for `smooth`, or many trials: a list of arrays of any lengths, or an
            array `(trials, N, P)`. A two-dimensional array is one series.
        method: "gradient" takes quasi-Newton steps. "em" takes steps of expectation-maximisation
            until they slow down, and finishes in the same way.
        per_trial: whether each trial gets its own values.
        max_steps: the most steps to take.
        tol: the gain in log evidence below which to stop; by default 1e-8, or 1e-5 in float32 or
            with a bound.
        observed, scan: as for `smooth`.
        devices: "all" or a list of JAX devices, among which to share the trials.
        progress: whether to show a bar; by default, in a terminal or notebook.

    Returns:
        A `Fitted`, with `.model`, `.values`, `.standard_errors` and `.history`.

    >>> import jaxsmooth as js
    >>> level = js.Model(js.Dynamics(noise_cov=0.0), js.likelihoods.Gaussian(cov=js.Free()))
    >>> round(float(fit(level, [1.0, 2.0, 3.0, 4.0, 5.0]).values["likelihood.cov"]), 2)
    2.5
    """
    _check_settings(model, y, method, per_trial, max_steps, tol, scan)
    trials = Trials.read(model, y, observed)
    parameters = Parameters.of(trials.sample[0])
    _check_free([field.name for field in parameters.fields])
    count = sum(block.trials for block in trials.blocks) if per_trial else 1
    layout = Layout.of(parameters, [parameters.start] * count, trials.survey.units)
    layout, unscaled = with_scale_fixed(layout, trials.sample[0])
    evidence = Evidence(trials.groups(), layout, scan, as_mesh(devices))

    with progress_bar(None, "fit", "step", progress) as bar:
        visited: list[tuple[float, np.ndarray]] = []

        def record(search: Search) -> None:
            visited.append((float(search.value.sum()), search.x))
            bar.set_postfix(log_evidence=f"{-visited[-1][0]:.8g}", refresh=False)
            bar.update()

        search = Search(evidence, layout.zeros(), layout.is_log, evidence.resolution, record)
        _refuse_bad_start(search, evidence, trials)
        record(search)
        message = _run(search, evidence, method, max_steps, tol)

    diagnosis = diagnose(search, layout)
    unidentified = tuple(dict.fromkeys((*unscaled, *diagnosis.unidentified)))
    if not (converged := bool(np.all(search.converged))):
        warnings.warn(f"fit did not converge. {message}", ConvergenceWarning, stacklevel=2)
    if diagnosis.at_limit:
        message += f" It levels off in {', '.join(diagnosis.at_limit)}, taken to a limit."
    if unidentified:
        remark = (
            f"The data cannot identify {', '.join(unidentified)}: other values fit as well. Fix one "
            "of them; a state's scale and level need a fixed gain and offset, or fixed dynamics."
        )
        warnings.warn(remark, ConvergenceWarning, stacklevel=2)
        message += f" {remark}"

    def shown(stacked: dict[str, np.ndarray]) -> dict[str, Any]:
        return {name: stacked[name] if per_trial else stacked[name][0] for name in layout.moving}

    course = [shown(layout.values(x)) for _, x in visited]
    history = SearchHistory._of([loss for loss, _ in visited], course)
    errors = shown(diagnosis.errors | {n: diagnosis.errors[n] + np.inf for n in unscaled})
    fitted = trials.models(course[-1], list(course[-1]) if per_trial else ())
    best = -visited[-1][0]
    return Fitted(fitted, course[-1], history, converged, message, errors, best, unidentified)


def _run(search: Search, evidence: Evidence, method: str, max_steps: int, tol: float | None) -> str:
    """Search, and say why it ended."""
    try:
        if method == "em":
            em.maximise(search, evidence, max_steps)
        search.run(search.resolution.tol if tol is None else tol, max_steps)
    except KeyboardInterrupt:
        search.converged[:] = False
        return "Interrupted; these are the best values so far."
    evidence(search.x)
    if np.any(imprecise := evidence.status == Status.IMPRECISE):
        search.converged &= ~(np.any(imprecise) if evidence.pooled else imprecise)
        return f"The model may fit the data exactly. {Status.IMPRECISE.message}"
    if np.all(search.converged):
        return "The log evidence is at a maximum."
    failed = np.flatnonzero(~search.converged).tolist()
    where = "" if evidence.pooled else f"In trials {failed}: "
    if search.steps >= max_steps:
        return f"{where}The log evidence was still rising at max_steps. Raise it."
    return (
        f"{where}No maximum was found. The evidence may have none, as when the model can fit the "
        "data exactly; otherwise try other starting values, or float64."
    )


def _check_settings(
    model: Any, y: Any, method: Any, per_trial: Any, max_steps: Any, tol: Any, scan: Any
) -> None:
    if is_traced((model, y)):
        raise TypeError(
            "fit runs its steps from Python, so it cannot be called under jit, grad or vmap. Use "
            "per_trial=True, or differentiate uncertainty(model, y).log_evidence yourself."
        )
    check_options(None, scan)
    check_count(max_steps, "max_steps")
    check_choice(method, "method", ("gradient", "em"))
    if not isinstance(per_trial, bool):
        raise TypeError(f"per_trial must be True or False, but got {per_trial!r:.60}.")
    if tol is not None:
        check_positive(tol, "tol")


def _check_free(names: list[str]) -> None:
    if not names:
        raise ValueError("There is nothing to fit. Mark a value as Free, as in Gaussian(Free()).")
    for name in names:
        if name.startswith("priors"):
            raise ValueError(
                f"fit cannot learn {name}: a StatePrior counts as a pseudo-measurement, so the "
                "evidence is always highest without it. Learn it with tune."
            )


def _refuse_bad_start(search: Search, evidence: Evidence, trials: Trials) -> None:
    if np.all(np.isfinite(search.value)):
        return
    trial = int(np.argmax(evidence.status != Status.CONVERGED))
    status = Status(evidence.status[trial] or Status.BREAKDOWN)
    trials.explain(trial, None)
    where = f" in trial {trial}" if trials.many and evidence.status[trial] else ""
    raise ValueError(f"fit cannot compute the evidence at the start{where}. {status.message}")
