"""From the arguments of `tune` to a criterion for each group of trials."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsmooth.batch.mapping import Stacked
from jaxsmooth.batch.trials import Group
from jaxsmooth.core.arguments import check_count
from jaxsmooth.free.parameters import free_fields
from jaxsmooth.free.trials import Trials
from jaxsmooth.model.data import as_array
from jaxsmooth.tuning.criteria import Criterion, HeldOut, StateError, UserLoss

# With five, each fit sees so much less data that the chosen weight is often too small.
FOLDS = 10


def criteria(
    trials: Trials,
    groups: Sequence[Group],
    states: Any,
    loss: Callable[..., Any] | None,
    folds: Any,
    block: int,
) -> list[Criterion]:
    """For each group, the criterion that the arguments of `tune` ask for."""
    if states is None and loss is None:
        return _held_out(trials, groups, folds, block)
    if not (isinstance(folds, int) and (folds, block) == (FOLDS, 1)):
        raise ValueError(
            "folds and block are for the held-out loss; omit them with states or loss."
        )
    known = None if states is None else _known_states(trials, states)
    stacks = [None if known is None else _stack(known, group) for group in groups]
    if loss is None:
        return [StateError(stack) for stack in stacks]  # type: ignore[arg-type]
    if not callable(loss):
        raise TypeError(f"loss must be a function of the solution, but got {loss!r:.60}.")
    return [UserLoss(stack, loss) for stack in stacks]  # type: ignore[arg-type]


def _held_out(trials: Trials, groups: Sequence[Group], folds: Any, block: int) -> list[Criterion]:
    names = [field.name for field, _ in free_fields(trials.sample[0])]
    moving = tuple(n for n in trials.sample[1] if any(f.startswith(f"{n}.") for f in names))
    check_count(block, "block", 1)
    steps = [
        np.any([~np.all(np.isnan(y), axis=2) for y in b.series.values()], axis=0)
        for b in trials.blocks
    ]
    if np.ndim(folds) == 0:
        check_count(folds, "folds", 2)
        most = max(int(observed.sum(axis=1).max()) for observed in steps)
        if most < block + 3:
            raise ValueError(
                f"Holding out data needs at least {block + 3} observed steps, but y has {most}."
            )
        folds = min(int(folds), -(-(most - 2) // block))
        return [HeldOut(None, folds, int(block), moving)] * len(groups)
    masks, longest = np.asarray(folds), max(b.length for b in trials.blocks)
    if masks.dtype != bool or masks.ndim != 2 or masks.shape[1] != longest or block != 1:
        raise ValueError(
            f"folds must be a count, or else booleans of shape (folds, {longest}) with no block, "
            f"but is {masks.dtype} of shape {masks.shape}."
        )
    if not any(np.any(seen & masks[:, None, : seen.shape[1]]) for seen in steps):
        raise ValueError("folds holds out no step that is observed.")
    masks = np.pad(masks, ((0, 0), (0, max(max(g.length for g in groups) - longest, 0))))
    return [HeldOut(masks[:, : g.length], len(masks), 1, moving) for g in groups]  # type: ignore[arg-type]


def _known_states(trials: Trials, states: Any) -> list[np.ndarray]:
    lengths = [block.length for block in trials.blocks for _ in range(block.trials)]
    given = list(states) if trials.many else [states]
    if len(given) != len(lengths):
        raise ValueError(f"There are {len(lengths)} trials, but states has {len(given)}.")
    known = []
    for i, (entry, length) in enumerate(zip(given, lengths, strict=True)):
        name = f"states[{i}]" if trials.many else "states"
        array = np.asarray(as_array(entry, name), trials.dtype)
        if array.ndim not in (1, 2) or len(array) != length:
            raise ValueError(
                f"{name} must have shape ({length},) or ({length}, K), but has {array.shape}."
            )
        if np.any(np.isinf(array)):
            raise ValueError(f"{name} must be finite, or NaN where it is not known.")
        known.append(array.reshape(length, -1))
    if all(np.all(np.isnan(array)) for array in known):
        raise ValueError("states holds nothing but NaN.")
    return known


def _stack(known: list[np.ndarray], group: Group) -> Stacked:
    arrays = [known[i] for i in group.indices]
    if len(widths := {array.shape[1] for array in arrays}) > 1:
        raise ValueError(f"The trials' states must be equally wide, but have widths {widths}.")
    padding = [((0, group.length - len(array)), (0, 0)) for array in arrays]
    padded = (np.pad(a, p, constant_values=np.nan) for a, p in zip(arrays, padding, strict=True))
    return Stacked(np.stack(list(padded)))
