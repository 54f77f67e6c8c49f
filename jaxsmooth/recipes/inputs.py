"""What the recipes share: reading times, keeping pandas labels, and a robust noise level."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.model.data import as_array
from jaxsmooth.penalties import Huber
from jaxsmooth.penalties.base import Penalty
from jaxsmooth.penalties.user import as_penalty

# Huber's threshold, in standard deviations, that is 95% efficient on Gaussian noise.
KAPPA = 1.345


class Times(NamedTuple):
    """Times as given, `(N,)`, and as floats: seconds since `origin` if they are dates."""

    labels: np.ndarray
    values: np.ndarray
    origin: Any


def read_times(times: Any, name: str, like: Times | None = None) -> Times:
    """Numbers, dates or durations. With `like`, they must be of its kind, and share its origin."""
    if np.ndim(times) != 1 or not len(times):
        hint = " Check the order of the arguments." * (np.ndim(times) == 2 and like is None)
        raise ValueError(
            f"{name} must be a non-empty vector, but has shape {np.shape(times)}.{hint}"
        )
    labels = _labels(times)
    if labels.dtype.kind not in "mM":
        labels = np.asarray(as_array(labels, name))
    dated = labels.dtype.kind in "mM"
    if like is not None and (labels.dtype.kind if dated else None) != _kind(like):
        raise TypeError(f"{name} must be of the same kind as times: all numbers, or all dates.")
    origin = None if not dated else labels[0] if like is None else like.origin
    values = (labels - origin) / np.timedelta64(1, "s") if dated else labels.astype(float)
    if (bad := np.isnat(labels) if dated else ~np.isfinite(values)).any():
        raise ValueError(f"{name} is missing or infinite at index {int(np.argmax(bad))}.")
    return Times(labels, values, origin)


def _kind(times: Times) -> str | None:
    return None if times.origin is None else times.labels.dtype.kind


def _labels(times: Any) -> np.ndarray:
    if hasattr(times, "to_timestamp") and "period" in str(times.dtype):
        times = getattr(times, "dt", times).to_timestamp()
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)
    labels = np.asarray(times)
    if labels.dtype == object and labels.size and hasattr(labels.flat[0], "isoformat"):
        naive = [
            t.replace(tzinfo=None) - t.utcoffset() if getattr(t, "tzinfo", None) else t
            for t in labels
        ]
        return np.array(naive, "datetime64[us]")
    if labels.dtype == object and labels.size and hasattr(labels.flat[0], "total_seconds"):
        return labels.astype("timedelta64[us]")
    if labels.dtype.kind == "M" and np.datetime_data(labels.dtype)[0] in "YM":
        return labels.astype("datetime64[D]")
    return labels


def labelled_like(values: Any, source: Any, index: Any = None) -> Any:
    """`values` with the name and columns of `source`, if that is a pandas object, and its index."""
    if not type(source).__module__.startswith("pandas") or not hasattr(source, "index"):
        return values
    extra = {"name": source.name} if source.ndim == 1 else {"columns": source.columns}
    return type(source)(values, index=source.index if index is None else index, **extra)


def noise_level(y: np.ndarray) -> float:
    """The standard deviation of white noise on a trend, from the median second difference."""
    seen = y[np.isfinite(y)]
    changes = np.abs(np.diff(seen, 2)) / np.sqrt(6)
    guesses = (np.median(changes) / 0.6745, np.mean(changes) / 0.7979) if len(changes) else ()
    return float(next((guess for guess in guesses if guess > 0), 1.0))


def robust_loss(robust: Any, noise: Any = 1.0) -> Penalty | None:
    """The loss for a recipe's `robust` argument: none, Huber's at this noise, or the user's own."""
    if isinstance(robust, bool | np.bool_):
        return Huber(KAPPA * noise) if robust else None
    return as_penalty(robust, "robust, unless True or False,")
