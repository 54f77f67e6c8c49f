"""What `fit` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.fitting.diagnosis import Diagnosis
from jaxsmooth.free.result import SearchResult
from jaxsmooth.free.trials import Trials


class Later:
    """A `Diagnosis` that is made when it is first wanted, or else when it is pickled."""

    def __init__(self, make: Callable[[], Diagnosis]) -> None:
        self._make = make

    @functools.cached_property
    def found(self) -> Diagnosis:
        return self._make()

    def __getstate__(self) -> dict[str, Diagnosis]:
        return {"found": self.found}


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted(SearchResult):
    """The result of `fit`. With `per_trial`, `model` is a list and each array gains a leading axis.

    Attributes:
        model: the model with the learned values in place of its `Free`s.
        values: those values by name, such as `"dynamics.noise_cov"`.
        log_evidence: the maximum, summed over the trials.
        history: `loss`, which is −log evidence, and the values at each step.
        converged, message: whether a maximum was found, and why the search stopped.
    """

    log_evidence: float
    _trials: Trials
    _diagnosis: Later
    _unidentified: tuple[str, ...] | None  # unless there are many values

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Of each value, from the curvature of the log evidence; found when first asked for.

        They are infinite for a value that is unidentified or has gone to its limit.
        """
        return self._diagnosis.found.errors

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the values that the data cannot tell."""
        known = self._unidentified
        return self._diagnosis.found.unidentified if known is None else known

    def _shown(self, name: str) -> str:
        if self._unidentified is None or np.ndim(self.values[name]):
            return super()._shown(name)
        return f"{super()._shown(name)} ± {self.standard_errors[name]:.3g}"
