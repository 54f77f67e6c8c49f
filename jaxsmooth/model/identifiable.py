"""Whether data can tell the parts of a model apart. It runs on the host, and names the part."""

from collections.abc import Mapping

import numpy as np

from jaxsmooth.core.markers import is_per_step
from jaxsmooth.model.composite import Composite, Placed
from jaxsmooth.model.description import Model


def check_regressors(dynamics: Composite) -> None:
    for each in dynamics.placed():
        if is_per_step(row := each.part.row) and not np.all(finite := np.isfinite(row.array)):
            step, column = np.argwhere(~np.asarray(finite))[0]
            raise ValueError(
                f"{_subject(each, column)} is missing or infinite in row {step}. Fill it in; to "
                "leave the step out, also make y missing there."
            )


def check_periods(model: Model, series: Mapping[str, np.ndarray]) -> None:
    """Under a flat start, a season that has not come round once cannot be told from the rest."""
    if not isinstance(dynamics := model.dynamics, Composite) or dynamics.start is not None:
        return
    length = len(next(iter(series.values())))
    for name, part, _, _ in dynamics.placed():
        if part.longest_period > length:
            raise ValueError(
                f"The part {name!r} has a period of {part.longest_period:g} steps, which is longer "
                f"than the data, with {length}."
            )


def explain(model: Model, series: Mapping[str, np.ndarray]) -> None:
    """Name the part that these data leave undetermined, if there is one."""
    check_periods(model, series)
    if isinstance(model.dynamics, Composite):
        check_apart(model.dynamics, ~np.all(np.isnan(np.hstack(list(series.values()))), axis=1))


def check_apart(dynamics: Composite, observed: np.ndarray | None = None) -> None:
    """Refuse flat starts of which one does, at the `observed` steps, what others can do together.

    `observed` is `(N,)` booleans. Without it, all the steps of the regressors count.
    """
    flat = [each for each in dynamics.placed() if not each.part.is_stationary]
    if dynamics.start is not None or not flat:
        return
    flat.sort(key=lambda each: each.part.regressors is not None)  # so that a regressor is blamed
    given = [each.part.row.array for each in flat if is_per_step(each.part.row)]
    if observed is None and not given:
        flat = [each for each in flat if not each.part.longest_period]  # seasons are apart already
    owners = [(each, column) for each in flat for column in range(each.part.size)]
    if observed is None:
        observed = np.ones(len(given[0]) if given else len(owners), bool)
        if len(observed) < len(owners) or not owners:
            return  # too short, which is for the data to report
    if (count := int(np.sum(observed))) < len(owners):
        sizes = ", ".join(f"{each.name!r} has {each.part.size}" for each in flat)
        raise ValueError(
            f"The parts need {len(owners)} observed steps to find their start ({sizes}), but y has "
            f"{count}."
        )
    effects = np.hstack([_effects(each, len(observed)) for each in flat])[observed]
    sizes = np.linalg.norm(effects, axis=0)
    triangle = np.asarray(np.linalg.qr(effects / np.where(sizes > 0, sizes, 1), mode="r"))
    rounding = max([1e-10, *(4 * float(np.finfo(x.dtype).eps) for x in given)])
    if not np.any(dependent := np.abs(np.diagonal(triangle)) < rounding):
        return
    at = int(np.argmax(dependent))
    subject, where = _subject(*owners[at]), "" if observed.all() else " at the steps observed"
    weights = np.abs(np.linalg.lstsq(triangle[:at, :at], triangle[:at, at])[0])
    alike = [owner for owner, weight in zip(owners, weights, strict=False) if weight > 1e-4]
    others = dict.fromkeys(_subject(*owner).replace("The", "the", 1) for owner in alike)
    others.pop(subject.replace("The", "the", 1), None)
    if others:
        named = [*list(others)[:2], f"{len(others) - 2} more"] if len(others) > 3 else others
        raise ValueError(
            f"{subject} is collinear with {' and '.join(named)}{where}, so their effects cannot be "
            "told apart. Leave one of them out."
        )
    if owners[at][0].part.regressors is not None:
        raise ValueError(f"{subject} is always zero{where}, so its effect cannot be found.")
    raise ValueError(f"{subject} cannot be found: some of its steps are never observed.")


def _effects(each: Placed, length: int) -> np.ndarray:
    """`(N, size)`: the part's value at each step, for a unit of each of its first states."""
    part = each.part
    if is_per_step(row := part.row):
        return np.asarray(row.array, float)[:length]
    effects, power = np.asarray(row, float)[None], part.advance(np.eye(part.size))
    while len(effects) < length:
        effects, power = np.vstack([effects, effects @ power]), power @ power
    return effects[:length]


def _subject(each: Placed, column: int) -> str:
    names = each.part.regressors
    if names is None or (not names and each.part.size == 1):
        return f"The part {each.name!r}"
    return f"The regressor {names[column] if names else int(column)!r} of {each.name!r}"
