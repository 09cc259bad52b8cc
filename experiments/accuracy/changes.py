"""`changes` on the Siena seizures, on simulated changes of spectrum, and on ordinary recordings."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import jaxeeg as je
from experiments.accuracy.sleep import nights
from experiments.recordings import motor_path, people
from jaxeeg.preprocessing.intervals import compute_nanmean, get_event_intervals, merge_intervals

Density = Callable[[np.ndarray], np.ndarray]
FS, WINDOW = 200, 4.0


def resonance(centre: float, width: float) -> Density:
    return lambda freqs: 1 / ((freqs**2 - centre**2) ** 2 + (width * freqs) ** 2)


def background(exponent: float, centre: float = 10, height: float = 0) -> Density:
    return lambda freqs: (
        (freqs > 0.3)
        * (1 + freqs) ** -exponent
        * (1 + height * np.exp(-0.5 * (freqs - centre) ** 2))
    )


def _two(
    rng: np.random.Generator, low: float, high: float, gaps: tuple[float, float]
) -> np.ndarray:
    return rng.permutation(rng.uniform(low, high) + np.array([0, rng.uniform(*gaps)]))


# Each gives the spectra that a scene goes back and forth between.
KINDS: dict[str, Callable[[np.random.Generator], list[Density]]] = {
    "a resonance moves by 3 to 10 Hz": lambda rng: [
        resonance(f, 1.5) for f in _two(rng, 4, 14, (3, 10))
    ],
    "a resonance moves by 2 Hz": lambda rng: [resonance(f, 1.5) for f in _two(rng, 6, 12, (2, 2))],
    "the exponent changes by 1": lambda rng: [background(e) for e in _two(rng, 0.5, 1.2, (1, 1))],
    "a peak of 13 dB moves": lambda rng: [background(1.5, f, 20) for f in _two(rng, 5, 12, (3, 8))],
    "a peak of 10 dB comes and goes": lambda rng: [
        background(1.5, rng.uniform(6, 20), h) for h in (0, 10)
    ],
}


def noise(
    rng: np.random.Generator, density: Density, seconds: float, channels: int = 1
) -> np.ndarray:
    """Of 20 µV RMS."""
    length = round(seconds * FS)
    lines = (
        np.fft.rfft(rng.standard_normal((channels, length)))
        * density(np.fft.rfftfreq(length, 1 / FS)) ** 0.5
    )
    signals = np.fft.irfft(lines, length)
    return 20 * signals / signals.std(axis=1, keepdims=True)


def scene(
    kind: str, seed: int, seconds: float = 600, channels: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The signals, and the times at which their spectrum changes, every 15 to 45 s at equal power."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(15, 45, int(seconds // 15)))
    times = times[times < seconds - 10]
    first, second = (noise(rng, density, seconds, channels) for density in KINDS[kind](rng))
    return np.where(
        np.searchsorted(times, np.arange(first.shape[1]) / FS) % 2, second, first
    ), times


def matched(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The true changes found within 0.5 s, all of them, and those found that are over 2 s from any."""
    distances = np.abs(np.subtract.outer(found, truth))
    return np.array(
        [(distances <= 0.5).any(axis=0).sum(), len(truth), (distances > 2).all(axis=1).sum()]
    )


def simulated(seeds: range) -> dict[str, Any]:
    """Ten minutes each. The constants were chosen on other scenes."""
    results: dict[str, Any] = {}
    for kind in KINDS:
        counts, steady = np.zeros((2, 3)), np.zeros(2)
        for seed in seeds:
            signal, times = scene(kind, seed)
            found = je.detect_changes(signal, fs=FS)
            counts += [
                matched(each["onset"].to_numpy(), times) for each in (found.points, found.table)
            ]
            rng = np.random.default_rng(seed)
            found = je.detect_changes(noise(rng, KINDS[kind](rng)[0], 600), fs=FS)
            steady += len(found.points), len(found)
        results[kind] = {
            name: {
                "found": hits / total,
                "false": false / len(seeds),
                "false_when_steady": still / len(seeds),
            }
            for name, (hits, total, false), still in zip(
                ("points", "departures"), counts, steady, strict=True
            )
        }
    return results


def _windows(values: np.ndarray, rate: float) -> np.ndarray:
    size = round(WINDOW * rate)
    return compute_nanmean(values[: len(values) // size * size].reshape(-1, size), 1)


def seizures(data: Path) -> dict[str, Any]:
    """Each half of a baseline is the model in turn, and the other half gives the windows without a seizure."""
    windows: dict[str, tuple[list[float], list[float]]] = {
        "changes": ([], []),
        "line_length": ([], []),
    }
    caught, detected = [], []
    for path in sorted(data.glob("seizures/*_baseline.edf")):
        quiet, seizure = (
            je.read(str(path).replace("baseline", name)) for name in ("baseline", "seizure")
        )
        halves = [quiet.copy().crop(start, start + 30, include_tmax=False) for start in (0, 29.99)]
        for model, other in (halves, halves[::-1]):
            usual = np.abs(np.diff(model.get_data())).mean(axis=1, keepdims=True)
            for side, raw in enumerate((seizure, other)):
                lengths = (
                    np.abs(np.diff(raw.get_data(), prepend=raw.get_data()[:, :1])) / usual
                ).mean(axis=0)
                windows["line_length"][side].extend(_windows(lengths, raw.info["sfreq"]))
                windows["changes"][side].extend(
                    _windows(je.detect_changes(raw, baseline=model).score, 4)
                )
        caught.append(
            np.diff(
                merge_intervals(
                    get_event_intervals(je.detect_changes(seizure, baseline=quiet).table)
                )
            ).sum()
            / seizure.times[-1]
        )
        joined = np.hstack([raw.get_data(units="uV") for raw in (quiet, seizure)])
        periods = get_event_intervals(
            je.detect_changes(joined, fs=quiet.info["sfreq"], unit="uV").table
        )
        detected.append((periods[:, 1] > quiet.times[-1] + WINDOW).any())
    results = {
        name: {
            "auc": stats.mannwhitneyu(ictal, others).statistic / len(ictal) / len(others),
            "caught_at_1_percent_false": np.mean(np.array(ictal) > np.quantile(others, 0.99)),
        }
        for name, (ictal, others) in windows.items()
    }
    return results | {
        "share_of_each_seizure_in_departures": np.round(caught, 2),
        "seizures_with_a_departure_from_the_moving_past": sum(detected),
    }


def _ordinary(data: Path) -> Iterator[tuple[str, Any, dict[str, Any], float]]:
    for run in (1, 2):
        yield from (("rest", motor_path(data, person, run), {}, 30) for person in people(data, run))
    yield from (("task", motor_path(data, person, 3), {}, 30) for person in people(data, 3))
    yield from (("sleep", night.signal, {"fs": night.fs}, 300) for night in nights(data))


def alarms(data: Path) -> dict[str, Any]:
    """An hour. Departures that follow one another within a second are one alarm."""
    counts: dict[str, np.ndarray] = {}
    for kind, source, reading, usual in _ordinary(data):
        for name, baseline in (("moving past", None), ("baseline", (0, usual))):
            found = je.detect_changes(source, baseline=baseline, **reading)
            start = usual if baseline else 0
            periods = merge_intervals(get_event_intervals(found.table), 1.0)
            own = (
                (periods[:, 1] > start).sum(),
                (found.points["onset"] > start).sum(),
                (found.times[-1] - start) / 3600,
            )
            counts[f"{kind}, {name}"] = counts.get(f"{kind}, {name}", 0) + np.array(own)
    return {
        name: {"alarms": a / hours, "change_points": b / hours, "hours": hours}
        for name, (a, b, hours) in counts.items()
    }


def measure(data: Path) -> dict[str, Any]:
    return {
        "seizures": seizures(data),
        "simulated": simulated(range(100, 108)),
        "an_hour": alarms(data),
    }
