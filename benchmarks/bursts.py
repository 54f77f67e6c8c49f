"""Bursts in coloured noise, and how long and strong a picture shows them."""

import numpy as np
import scipy.signal

FS, SECONDS = 160, 40


def burst(seed):
    """The signal, the burst's (Hz, middle, seconds, power), and a band that holds it, or `None`.

    The burst has 40 to 4,000 times the energy of the noise at its frequency.
    """
    rng, t = np.random.default_rng(seed), np.arange(FS * SECONDS) / FS
    band = (None, (1, 40), (6, 14), (10, 14))[seed % 4]
    low, high = band or (3, 70)
    hertz, seconds = rng.uniform(max(low + 1, 3), high - 1), 0.5 * 10 ** rng.random()
    middle = seconds / 2 if seed % 7 == 0 else rng.uniform(5, SECONDS - 5)
    memory = (0, 0.95, 0.99)[seed % 3]
    density = abs(1 - memory * np.exp(2j * np.pi * hertz / FS)) ** -2
    power = 40 * 100 ** rng.random() * 2 * density / (seconds * FS)
    y = scipy.signal.lfilter([1], [1, -memory], rng.normal(size=len(t)))
    wave = (2 * power) ** 0.5 * np.sin(2 * np.pi * hertz * t + rng.uniform(0, 7))
    y += wave * (abs(t - middle) < seconds / 2)
    if seed % 5 == 0:  # a recording that was filtered already
        y = scipy.signal.sosfiltfilt(
            scipy.signal.butter(6, (1, 75), "band", fs=FS, output="sos"), y
        )
    return y.astype(np.float32), (hertz, middle, seconds, power), band


def shown(frequencies, times, power, truth):
    """The length at half height and the mean power there, each over the truth's.

    Each window counts with its strongest frequency within 1 Hz of the burst's.
    """
    hertz, middle, seconds, true_power = truth
    line = power[abs(frequencies - hertz) <= 1].max(axis=0) * (abs(times - middle) < seconds + 3)
    high = line > line.max() / 2
    return high.sum() * (times[1] - times[0]) / seconds, line[high].mean() / true_power


def short_time(y, fs, tapers):
    """Frequencies, times and power: the mean over some tapers, at steps of an eighth of them."""
    size = tapers.shape[1]
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(y, size // 2), size)[:: size // 8]
    power = np.mean(np.abs(np.fft.rfft(frames[:, None] * tapers)) ** 2, axis=1).T
    power *= 2 / np.mean(np.sum(tapers, axis=1) ** 2)  # a steady tone has its own power
    return np.fft.rfftfreq(size, 1 / fs), np.arange(len(frames)) * (size // 8) / fs, power
