"""Simulated trips with the faults of real receivers, and the Kalman smoother that a user would fit."""

import numpy as np
from scipy.signal import lfilter

_FINE = 0.25  # seconds


def _wander(rng, count, seconds):
    """A process of unit variance that forgets over `seconds`."""
    keep = np.exp(-_FINE / seconds)
    start = [keep * rng.normal()]
    return lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.normal(size=count), zi=start)[0]


def _legs(rng, count, seconds):
    """The number of the leg at each moment."""
    return np.cumsum(rng.random(count) < _FINE / seconds)


def _eased(x, seconds):
    keep = np.exp(-_FINE / seconds)
    return lfilter([1 - keep], [1, -keep], x - x[0]) + x[0]


def _mixed(rng, count):
    legs = _legs(rng, count, count * _FINE / rng.integers(2, 7))
    speed = _eased(rng.choice([0, 1.4, 5, 15, 30], legs[-1] + 1)[legs], rng.uniform(0.3, 8))
    turning = rng.uniform(0.01, 0.1) * _wander(rng, count, 10)
    return speed * (1 + 0.1 * _wander(rng, count, 20)) * np.exp(1j * _FINE * np.cumsum(turning))


def _streets(rng, count):
    legs = _legs(rng, count, rng.uniform(20, 120))
    heading = 1j ** np.cumsum(rng.integers(-1, 2, legs[-1] + 1))
    speed = rng.choice([1.4, 12]) * (rng.random(legs[-1] + 1) > 0.25)
    return _eased((speed * heading)[legs], rng.uniform(0.2, 3))


def _cruise(rng, count):
    pushes = rng.normal(size=count) + 1j * rng.normal(size=count)
    return 5 + 10 ** rng.uniform(-2, -0.3) * _FINE**0.5 * np.cumsum(pushes)


def _laps(rng, count):
    angle = 2 * np.pi * _FINE * np.arange(count) / rng.uniform(60, 600)
    return rng.uniform(2, 20) * (np.cos(angle) + 1j * np.cos(rng.integers(1, 3) * angle + 1.5))


def _animal(rng, count):
    legs, memory = _legs(rng, count, count * _FINE / 5), 10 ** rng.uniform(0, 1.7)
    pace = rng.choice([0.05, 0.5, 2], legs[-1] + 1)[legs]
    return pace * (_wander(rng, count, memory) + 1j * _wander(rng, count, memory))


MOTIONS = {
    "mixed": _mixed,
    "streets": _streets,
    "cruise": _cruise,
    "laps": _laps,
    "animal": _animal,
}
FAULTS = ("none", "outliers", "shifted runs", "wild runs", "parked", "frozen", "pause", "twice")


def trip(seed):
    """The motion's name, the fault's, and the times `(N,)`, the truth and the fixes `(N, 2)`."""
    rng = np.random.default_rng(seed)
    motion, fault = list(MOTIONS)[seed % 5], FAULTS[seed // 5 % 8]
    count, step = rng.integers(130, 500), rng.choice([1, 1, 1, 3, 5, 15])
    steps = rng.exponential(step, count) if rng.random() < 0.3 else np.full(count, step)
    times = np.cumsum(steps, dtype=float)
    fine = _FINE * np.arange(int(times[-1] / _FINE) + 2)
    path = np.interp(times, fine, _FINE * np.cumsum(MOTIONS[motion](rng, len(fine))))
    truth, noise = np.stack([path.real, path.imag], axis=1), 10 ** rng.uniform(-0.5, 1.1)
    fixes = truth + noise * rng.normal(size=truth.shape)
    starts = rng.choice(np.arange(10, count - 35, 35), 2, replace=False)
    for run in (slice(start, start + rng.integers(3, 16)) for start in starts):
        size, angle = noise * rng.uniform(15, 60), rng.uniform(0, 7)
        if fault == "shifted runs":
            fixes[run] += size * np.array([np.cos(angle), np.sin(angle)])
        elif fault == "wild runs":
            fixes[run] += size * rng.normal(size=fixes[run].shape)
        elif fault == "frozen":
            fixes[run] = fixes[run.start]
    rows, middle = np.arange(count), rng.integers(count // 4, count // 2)
    if fault == "outliers":
        fixes += (rng.random((count, 1)) < 0.04) * 30 * noise * rng.normal(size=fixes.shape)
    elif fault == "parked":
        rows = np.where(rows < middle, rows, np.maximum(rows - count // 3, middle))
        times = np.cumsum(np.where(np.diff(rows, prepend=-1), steps[rows], step), dtype=float)
    elif fault == "pause":
        times += (rows >= middle) * 10 ** rng.uniform(2.5, 5.5)
    elif fault == "twice":
        rows = np.sort(np.r_[rows, rows[rng.random(count) < 0.5]])[:500]
        times = times[rows]
    return motion, fault, times, truth[rows], fixes[rows]


def _filter(times, fixes, ratios):
    """A Kalman filter for unit noise and each of the velocity's intensities, with a diffuse start."""
    mean = np.zeros((len(ratios), 2, fixes.shape[1]))
    mean[:, 0], cov = fixes[0], np.tile(1e8 * np.eye(2), (len(ratios), 1, 1))
    for step, fix in zip(np.diff(times, prepend=times[0]), fixes, strict=True):
        move = np.array([[1, step], [0, 1]])
        spread = np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
        ahead = move @ mean, move @ cov @ move.T + ratios[:, None, None] * spread
        variance, error = ahead[1][:, :1, :1] + 1, fix - ahead[0][:, :1]
        gain = ahead[1][:, :, :1] / variance
        keep = np.eye(2) - gain * [1, 0]
        mean, cov = ahead[0] + gain * error, keep @ ahead[1] @ keep.mT + gain @ gain.mT
        yield move, ahead, (mean, cov), variance[:, 0, 0], error[:, 0]


def kalman(times, fixes):
    """The positions of a constant-velocity smoother whose two noises have the highest likelihood."""
    ratios = np.geomspace(1e-10, 1e6, 81) / np.median(np.diff(np.unique(times))) ** 3
    steps = list(_filter(times, fixes, ratios))
    variances, errors = (np.array([step[i] for step in steps[2:]]) for i in (3, 4))
    squares = np.sum(np.sum(errors**2, axis=2) / variances, axis=0)
    best = np.argmin(len(errors) * np.log(squares) + np.sum(np.log(variances), axis=0))
    states = [steps[-1][2][0][best]]
    for (move, ahead, *_), (_, _, (mean, cov), *_) in zip(steps[:0:-1], steps[-2::-1], strict=True):
        correction = np.linalg.lstsq(ahead[1][best], states[-1] - ahead[0][best], rcond=1e-20)[0]
        states.append(mean[best] + cov[best] @ move.T @ correction)
    return np.array(states)[::-1, 0]


def error(positions, truth):
    """The root mean square distance."""
    return np.sqrt(np.mean(np.sum((positions - truth) ** 2, axis=1)))
