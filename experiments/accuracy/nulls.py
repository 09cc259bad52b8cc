"""False-alarm rates of `connectivity`, `erd` and `compare` in null scenes, and their power."""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.accuracy.null_recordings import FS, RecordingScene
from jaxeeg.analysis.comparison.cohort import Cohort, Measure, plan_comparison
from jaxeeg.analysis.comparison.measure import build_comparison_tables
from jaxeeg.analysis.comparison.options import CompareOptions
from jaxeeg.analysis.connectivity import estimate
from jaxeeg.io.channels.positions import get_standard_positions
from jaxeeg.results.settings import merge_options

RUN_COUNT = 200
_CAP = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
_POSITIONS = np.array(list(get_standard_positions(_CAP).values()))
MinimumPs = dict[str, float]  # the smallest corrected p of each table


class StudyScene(NamedTuple):
    """Two measures at ten channels, with a correlation of 0.3 between any two."""

    counts: tuple[int, int] = (6, 20)  # subjects of the first and the second group
    draw_variable: Callable[[np.random.Generator], np.ndarray] | None = None  # for a slope
    get_sd: Callable[[np.ndarray], np.ndarray] = np.ones_like  # from the group or the variable
    transform: Callable[[np.ndarray], np.ndarray] = np.positive  # of standard normal noise
    is_paired: bool = False
    effect: float = 0.0  # at four channels of one measure, in standard errors


def run_compare(scene: StudyScene, rng: np.random.Generator) -> MinimumPs:
    labels = scene.draw_variable(rng) if scene.draw_variable else np.repeat([1.0, 0], scene.counts)
    count, centred = len(labels), labels - labels.mean()
    noise = np.sqrt(0.3) * rng.normal(size=(count, 1, 1))
    noise = noise + np.sqrt(0.7) * rng.normal(size=(count, 2, len(_CAP)))
    values = scene.transform(noise) * scene.get_sd(labels)[:, None, None]
    values[:, 0, 6:] += scene.effect * centred[:, None] / np.linalg.norm(centred)
    subjects = np.arange(count) % (count // 2 if scene.is_paired else count)
    cases = pd.DataFrame({"recording": range(count), "subject": subjects, "x": labels}).astype(str)
    measures = {name: Measure(name, "dB") for name in ("alpha", "beta")}
    cohort = Cohort(cases, None, _CAP, _POSITIONS, measures, values, None)
    options = merge_options(CompareOptions, {"by": "x", "paired": "subject" * scene.is_paired})
    tables = build_comparison_tables(cohort, plan_comparison(cohort, options), "x", 1000)[0]
    return {name: tables[name]["p"].min() for name in ("tests", "clusters")}


def simulate_input(
    scene: RecordingScene, rng: np.random.Generator, channel_count: int, window: tuple[float, float]
) -> tuple[Any, pd.DataFrame | None]:
    """Return an array and its events, or else Epochs."""
    signals, events = scene.simulate(rng, max(channel_count, 2), window)
    if not scene.as_epochs:
        return signals[:channel_count], events
    info = mne.create_info(channel_count, FS, "eeg")
    raw = mne.io.RawArray(1e-6 * signals[:channel_count], info, verbose="error")
    raw.set_annotations(mne.Annotations(events["onset"], 0, events["trial_type"].tolist()))
    return mne.Epochs(raw, tmin=window[0], tmax=window[1], preload=True, verbose="error"), None


def run_connectivity(scene: RecordingScene, rng: np.random.Generator) -> MinimumPs:
    """Run `je.connectivity` on four channels, less the smoother's fit, which the tests do not read."""
    prepared = estimate.prepare_trials(*simulate_input(scene, rng, 4, (-1, 2)), {"fs": FS})
    return {name: each["p"].min() for name, each in estimate.compute_p_values(prepared).items()}


def run_erd(scene: RecordingScene, rng: np.random.Generator) -> MinimumPs:
    result = je.erd(*simulate_input(scene, rng, 1, (-2, 4)), fs=FS)
    return {"contrast": result.contrast["p"].min()}


def _skew(noise: np.ndarray) -> np.ndarray:
    """Log-normal with mean 0 and skewness 0.95."""
    return np.asarray(np.exp(0.3 * noise) - np.exp(0.045))


def _draw_skewed(rng: np.random.Generator) -> np.ndarray:
    return rng.lognormal(size=26)


_DENSE = RecordingScene((30, 30), block_size=30)
_RECORDING_NULLS = {
    "overlap: 0.5 s apart, blocked": _DENSE._replace(interval=0.5),
    "overlap: 1 s apart, blocked": _DENSE._replace(interval=1),
    "overlap: 1 to 3 s apart, alternating": RecordingScene((20, 20), 1, 2, 0.5),
    "overlap: Epochs 1 s apart, blocks of 5": RecordingScene((30, 30), 5, 1, as_epochs=True),
    "evoked wave": RecordingScene(evoked=20),
    "evoked wave, overlapping": RecordingScene((30, 30), interval=1, jitter=0.5, evoked=20),
    "filter: 1–20 Hz": RecordingScene(passband=(1, 20)),
    "noise floor": RecordingScene(noise_floor=2),
    "unequal variances: amplitude": RecordingScene((6, 20), gain=3),
    "unequal variances: response": RecordingScene((6, 20), response_sd=4),
    "skew": RecordingScene((6, 20), is_skewed=True),
}
SCENES: dict[str, dict[str, Any]] = {
    "connectivity": _RECORDING_NULLS
    | {
        "evoked wave, 100 trials": RecordingScene((50, 50), evoked=20),
        "evoked wave, weak": RecordingScene((6, 6), evoked=8),
        "evoked wave, 8 trials": RecordingScene((4, 4), evoked=20),
        "evoked wave, varying gain": RecordingScene((50, 50), evoked=20, evoked_sd=0.3),
        "power: link": RecordingScene(link=(0.105, 0.105)),
        "power: link, 12 trials": RecordingScene((6, 6), link=(0.16, 0.16)),
        "power: link, overlapping": RecordingScene((30, 30), interval=1, link=(0.12, 0.12)),
        "power: link in one condition": RecordingScene(link=(0.18, 0)),
    },
    "erd": _RECORDING_NULLS
    | {
        "overlap: 4 s apart, alternating": RecordingScene(block_size=1, interval=4),
        "power: 15 against 15": RecordingScene(erd=0.35),
        "power: 8 against 22": RecordingScene((8, 22), erd=0.4),
        "power: 4 s apart, blocked": RecordingScene(block_size=15, interval=4, erd=0.35),
        "power: 3 s apart": RecordingScene(interval=3, erd=0.35),
    },
    "compare": {
        "noise floor": StudyScene(transform=lambda noise: np.logaddexp(2 * noise, 0)),
        "unequal variances: 6 against 20": StudyScene(get_sd=lambda x: 1 + 2 * x),
        "unequal variances: 20 against 6": StudyScene(get_sd=lambda x: 3 - 2 * x),
        "unequal variances: paired": StudyScene(
            (10, 10), None, lambda x: 1 + 2 * x, is_paired=True
        ),
        "skew": StudyScene(transform=_skew),
        "skew, unequal variances": StudyScene(get_sd=lambda x: 1 + 2 * x, transform=_skew),
        "skewed variable, growing variance": StudyScene(
            draw_variable=_draw_skewed, get_sd=lambda x: 0.5 + x
        ),
        "normal variable, variance at both ends": StudyScene(
            draw_variable=lambda rng: rng.normal(size=26), get_sd=lambda x: np.hypot(1, x)
        ),
        "power: paired": StudyScene((10, 10), is_paired=True, effect=3.4),
        "power: 12 against 12": StudyScene((12, 12), effect=3),
        "power: 6 against 20": StudyScene(effect=3.4),
        "power: uniform variable": StudyScene(
            draw_variable=lambda rng: rng.uniform(size=26), effect=3
        ),
        "power: skewed variable": StudyScene(draw_variable=_draw_skewed, effect=3),
    },
}
RUNNERS: dict[str, Callable[[Any, np.random.Generator], MinimumPs]] = {
    "connectivity": run_connectivity,
    "erd": run_erd,
    "compare": run_compare,
}


def measure_rejection_rates(command: str, scene: str, seeds: Iterable[int]) -> dict[str, float]:
    """Return the fraction of runs with a p under 0.05, for each table and for `any` of them."""
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        runs = [RUNNERS[command](SCENES[command][scene], np.random.default_rng(n)) for n in seeds]
    rejected = pd.DataFrame(runs) < 0.05
    rates = rejected.assign(any=rejected.any(axis=1)).mean()
    return {str(name): float(rate) for name, rate in rates.items()}


def measure(data: Path | None) -> dict[str, Any]:
    return {
        command: {name: measure_rejection_rates(command, name, range(RUN_COUNT)) for name in scenes}
        for command, scenes in SCENES.items()
    }
