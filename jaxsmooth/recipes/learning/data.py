"""The input of `learning_curve`: checked, and split into one dict of arrays for each subject."""

from typing import Any

import numpy as np

from jaxsmooth.core.pytree import is_traced
from jaxsmooth.core.tables import as_array, is_grouped, ungrouped

Subject = dict[str, np.ndarray]

_RULES = {
    "correct": ("0 or 1", lambda a: (a == 0) | (a == 1)),
    "reaction_times": ("finite and above 0", lambda a: (a > 0) & (a < np.inf)),
    "spikes": ("counts", lambda a: (a >= 0) & (a < np.inf) & (a == np.rint(a))),
}


def read_subjects(measures: dict[str, Any]) -> tuple[list[Subject], bool]:
    """Each subject's measures, and whether they were given as many."""
    given = {name: ungrouped(value) for name, value in measures.items() if value is not None}
    if not given:
        raise ValueError("Give at least one of correct, reaction_times and spikes.")
    if is_traced(given):
        raise TypeError(
            "learning_curve cannot be called under jit, grad or vmap. Pass all the subjects at once."
        )
    name, first = next(iter(given.items()))
    if name != "spikes" and hasattr(first, "columns") and first.shape[1] > 1:
        raise TypeError(f"{name} is a table. Pass one column, or a list with one for each subject.")
    is_column = getattr(first, "shape", ())[1:] == (1,)
    grouped = any(map(is_grouped, measures.values()))
    if not grouped and (_depth(first) <= 1 + (name == "spikes") or is_column):
        return [_checked(given, "")], False
    counts = {name: len(value) if _depth(value) else 0 for name, value in given.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The measures must have the same number of subjects, but have {counts}.")
    rows = (dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True))
    return [_checked(row, f" of subject {i}") for i, row in enumerate(rows)], True


def _depth(value: Any) -> int:
    """The number of axes, where the first may hold sequences of different lengths."""
    if isinstance(value, list | tuple) or (
        getattr(value, "ndim", 0) == 1 and value.dtype == object
    ):
        return 1 + _depth(next(iter(value), None))
    return getattr(value, "ndim", 0)


def _checked(measures: dict[str, Any], whose: str) -> Subject:
    subject = {}
    for name, value in measures.items():
        array = np.array(as_array(value, name + whose))
        if name != "spikes" and array.shape[1:] == (1,):
            array = array[:, 0]
        if array.ndim not in ((1, 2) if name == "spikes" else (1,)) or not array.size:
            wanted = "(trials, bins) or (trials,)" if name == "spikes" else "(trials,)"
            raise ValueError(f"{name}{whose} must have shape {wanted}, but has {array.shape}.")
        rule, holds = _RULES[name]
        if len(bad := np.argwhere(~holds(array) & ~np.isnan(array))):
            raise ValueError(
                f"{name}{whose} must be {rule}, or NaN where missing, but trial {bad[0, 0]} "
                f"(counting from 0) has {array[tuple(bad[0])]:g}."
            )
        subject[name] = array
    if len(set((lengths := {name: len(a) for name, a in subject.items()}).values())) > 1:
        raise ValueError(f"The measures{whose} must have equally many trials, but have {lengths}.")
    if all(np.all(np.isnan(array)) for array in subject.values()):
        raise ValueError(f"Every trial{whose} is missing.")
    return subject


def as_model_data(subject: Subject) -> Subject:
    """The data as the model sees them, with reaction times as logs."""
    floats = [a.dtype for a in subject.values() if a.dtype.kind == "f"]
    dtype = np.result_type(*floats) if floats else float
    data = {name: array.astype(dtype) for name, array in subject.items()}
    return {name: np.log(a) if name == "reaction_times" else a for name, a in data.items()}
