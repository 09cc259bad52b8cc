"""Signals whose time-varying spectrum is known. None of them is autoregressive.

A scene is a sum of parts. Each part is Gaussian noise of a stated density, with an amplitude and a
frequency shift that follow time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

SECONDS = 120.0
TIMES, FREQS = np.arange(round(SECONDS * 10)) / 10, np.arange(141) / 4
_FINE = np.arange(round(SECONDS * 100)) / 100  # the times at which courses are given

Density = Callable[[np.ndarray], np.ndarray]
Course = np.ndarray | float


class Part(NamedTuple):
    density: Density  # µV²/Hz
    amplitude: Course = 1.0
    shift: Course = 0.0  # Hz


class Scene(NamedTuple):
    signal: np.ndarray  # µV
    fs: float
    truth: np.ndarray  # (FREQS, TIMES), in µV²/Hz


def render(rng: np.random.Generator, parts: list[Part], fs: float = 160.0) -> Scene:
    length = round(SECONDS * fs)
    time, freqs = np.arange(length) / fs, np.fft.rfftfreq(length, 1 / fs)
    signal, truth = np.zeros(length), np.zeros((len(FREQS), len(TIMES)))
    for part in parts:
        lines = rng.standard_normal((len(freqs), 2)) @ [1, 1j] * np.sqrt(part.density(freqs))
        analytic = np.fft.ifft(lines * (freqs > 0), length) * length / np.sqrt(SECONDS)
        turned = analytic * np.exp(2j * np.pi * np.cumsum(_at(time, part.shift)) / fs)
        signal += _at(time, part.amplitude) * turned.real
        shifted = FREQS[:, None] - _at(TIMES, part.shift)
        truth += _at(TIMES, part.amplitude) ** 2 * part.density(shifted)
    return Scene(signal, fs, truth)


def _at(times: np.ndarray, course: Course) -> np.ndarray:
    return np.interp(times, _FINE, np.broadcast_to(course, _FINE.shape))


def background(level: float = 60, slope: float = 1.5, floor: float = 0.05) -> Density:
    return lambda freqs: level / (1 + freqs) ** slope + floor


def rhythm(power: float, centre: float, width: float) -> Density:
    """A Gaussian peak of `power` µV², with a standard deviation of `width` Hz."""
    height = power / (width * np.sqrt(2 * np.pi))
    return lambda freqs: height * np.exp(-0.5 * ((freqs - centre) / width) ** 2)


def switch(rng: np.random.Generator, every: float) -> np.ndarray:
    """On and off at random, `every` seconds on average, with edges smoothed over 0.15 s."""
    flips = np.cumsum(rng.random(len(_FINE)) < 0.01 / every) + rng.integers(2)
    return ndimage.gaussian_filter1d((flips % 2).astype(float), 15)


def wander(rng: np.random.Generator, seconds: float) -> np.ndarray:
    """A smooth random course with a standard deviation of 1."""
    course = ndimage.gaussian_filter1d(rng.standard_normal(len(_FINE)), 100 * seconds, mode="wrap")
    return (course - course.mean()) / course.std()


def flashes(rng: np.random.Generator, every: float, lengths: tuple[float, float]) -> np.ndarray:
    """Hann-shaped bursts, one in each stretch of `every` seconds."""
    course = np.zeros(len(_FINE))
    for start in np.arange(0, SECONDS, every):
        phase = (_FINE - start - every * rng.uniform(0.2, 0.8)) / rng.uniform(*lengths)
        course += np.cos(np.pi * phase) ** 2 * (np.abs(phase) < 0.5)
    return course


def switching(rng: np.random.Generator, fs: float = 160.0, gain: float = 1.0) -> Scene:
    """Theta, alpha and beta rhythms that come and go, each by itself."""
    rhythms = ((40, (5, 6), 0.5, 4), (400, (9, 11), 0.4, 5), (30, (19, 24), 1.5, 2))
    parts = [
        Part(rhythm(power, rng.uniform(*centres), width), gain * switch(rng, every))
        for power, centres, width, every in rhythms
    ]
    return render(rng, [Part(background(), gain), *parts], fs)


def mixed(rng: np.random.Generator) -> Scene:
    """Up to four rhythms of any frequency, size and pace, on a background that may swell."""
    floor = background(60, rng.uniform(0.8, 2.2), 0.05 * 10 ** rng.uniform(-1, 0.5))
    swell = np.exp(rng.choice([0, 0.15, 0.3]) * wander(rng, rng.uniform(0.5, 4)))
    parts = [Part(floor, swell)]
    for _ in range(rng.integers(1, 5)):
        centre = 2 * 15 ** rng.random()
        width = np.sqrt(centre) * rng.uniform(0.08, 0.35)
        power = 2.5 * width * floor(np.array(centre)) * 10 ** rng.uniform(0.3, 2.7)
        pace = 12 ** rng.random()
        amplitude = (
            switch(rng, pace)
            if rng.random() < 0.6
            else np.exp(rng.uniform(0, 0.7) * wander(rng, pace / 3))
        )
        drift = min(0.5, centre / 10) * rng.random() * wander(rng, 4)
        parts.append(Part(rhythm(float(power), centre, width), amplitude, drift))
    return render(rng, parts)


def steady(rng: np.random.Generator) -> Scene:
    """Nothing changes."""
    return render(rng, [Part(background()), Part(rhythm(100, rng.uniform(9, 11), 0.7))])


def towering(rng: np.random.Generator) -> Scene:
    """One rhythm 30 to 50 dB above the background, like a rat's theta."""
    floor, centre, width = background(), rng.uniform(6, 14), rng.uniform(0.2, 0.6)
    power = 2.5 * width * float(floor(np.array(centre))) * 10 ** rng.uniform(3, 5)
    swell = np.exp(0.3 * wander(rng, 2))
    return render(rng, [Part(floor), Part(rhythm(power, centre, width), swell)])


def chirps(rng: np.random.Generator) -> Scene:
    """A rhythm that sweeps between 6 and 26 Hz, at up to 3 Hz a second."""
    sweep = 10 * np.sin(2 * np.pi * (_FINE / rng.uniform(20, 40) + rng.random()))
    return render(rng, [Part(background()), Part(rhythm(150, 16, 0.5), shift=sweep)])


def bursts(rng: np.random.Generator) -> Scene:
    """Alpha and beta bursts that last about half a second."""
    alpha = Part(rhythm(300, rng.uniform(9, 11), 0.8), flashes(rng, 5, (0.8, 1.6)))
    beta = Part(rhythm(100, rng.uniform(18, 24), 1.5), flashes(rng, 3, (0.5, 1.0)))
    return render(rng, [Part(background()), alpha, beta])


def close_rhythms(rng: np.random.Generator) -> Scene:
    """Two rhythms 2 Hz apart, which wax and wane on their own."""
    lower = rng.uniform(8, 9.5)
    pair = [
        Part(rhythm(100, centre, 0.3), np.exp(0.4 * wander(rng, 3)))
        for centre in (lower, lower + 2)
    ]
    return render(rng, [Part(background()), *pair])


def sleep(rng: np.random.Generator) -> Scene:
    """Slow waves that grow as gamma fades, and spindles, at 100 Hz."""
    depth = wander(rng, 5)
    parts = [
        Part(background(300, 2.2, 0.01)),
        Part(rhythm(800, 1.2, 0.7), np.exp(0.6 * depth)),
        Part(rhythm(3, 32, 6), np.exp(-0.3 * depth)),
        Part(rhythm(150, rng.uniform(12, 14), 0.5), flashes(rng, 8, (1.5, 3))),
    ]
    return render(rng, parts, 100.0)


def fast_and_faint(rng: np.random.Generator) -> Scene:
    """`switching` at 1000 Hz and a tenth of the amplitude."""
    return switching(rng, 1000.0, 0.1)


Kind = Callable[[np.random.Generator], Scene]
CHOSEN_ON: tuple[Kind, ...] = (switching, mixed, steady, towering)
HELD_OUT: tuple[Kind, ...] = (chirps, bursts, close_rhythms, sleep, fast_and_faint)


def blinks(rng: np.random.Generator, length: int, fs: float) -> np.ndarray:
    """200 µV Gaussians with a standard deviation of 0.09 s, about 4 s apart."""
    time = np.arange(length) / fs
    centres = np.arange(2, time[-1] - 1, 4)
    centres = centres + rng.uniform(-1, 1, len(centres))
    return 200 * np.exp(-0.5 * ((time - centres[:, None]) / 0.09) ** 2).sum(axis=0)


def tone(rng: np.random.Generator, length: int, fs: float) -> np.ndarray:
    """60 µV at 10 Hz."""
    return 60 * np.sin(2 * np.pi * (10 * np.arange(length) / fs + rng.random()))
