"""The one progress bar, driven from Python between compiled calls."""

import warnings
from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(total: int | None, description: str, unit: str, show: bool | None = None) -> Any:
    """A tqdm bar to use in a `with` block. `total` is `None` if it is unknown.

    With `show=None` the bar appears only in a terminal or notebook, and only once the work has
    taken a moment.
    """
    with warnings.catch_warnings():
        # In a notebook without ipywidgets, tqdm warns and then draws a text bar, which is fine.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    if show is None:
        return tqdm(
            total=total,
            desc=description,
            unit=unit,
            disable=None,
            delay=_QUIET_SECONDS,
            leave=False,
        )
    return tqdm(total=total, desc=description, unit=unit, disable=not show)
