"""The trackers against the best constant filter, and the readiness detector."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import ndimage

import jaxeeg as je
from experiments.recordings import dorsiflexion, real_reaches
from jaxeeg.analysis.readiness import detect as readiness
from jaxeeg.preprocessing.loading import open_recording

NOISES = (10.0, 40.0, 100.0)  # mm
METHODS = ("informed", "switching")
SEEDS = range(3)


def rms(estimates: Any, truth: Any) -> float:
    return float(np.sqrt(np.nanmean((np.asarray(estimates) - truth) ** 2)))


def best_constant(time: Any, observed: Any, truth: Any, smooth: bool = False) -> float:
    """The least RMS error of any constant-velocity filter, chosen with the true path in hand."""
    steps = np.diff(time, prepend=time[0]) / np.median(np.diff(time))
    transitions = np.eye(2) + steps[:, None, None] * np.eye(2, k=1)
    shapes = np.array([[steps**3 / 3, steps**2 / 2], [steps**2 / 2, steps]]).T
    axes, way = np.asarray(observed, float).T[..., None], je.smooth if smooth else je.run

    def error(noise: float) -> float:
        model = je.StateSpace(je.varying(transitions), [[1, 0]], je.varying(noise * shapes))
        return rms(way(model, axes, store="estimates").estimates.T[0], truth)

    with jax.enable_x64(True):
        return min(map(error, np.geomspace(1e-7, 10, 65)))


def error_ratio(time: Any, observed: Any, truth: Any, **options: Any) -> float:
    result = je.track(np.c_[time, observed], **options)
    best = best_constant(time, observed, truth, options.get("smooth", False))
    return rms(result.table[["x", "y", "z"]], truth) / best


def over_seeds(ratios: Callable[[int], dict[str, float]]) -> dict[str, str]:
    """The mean, and the range."""
    table = pd.DataFrame([ratios(seed) for seed in SEEDS])
    return {name: f"{x.mean():.3f} ({x.min():.3f} to {x.max():.3f})" for name, x in table.items()}


def by_cue(time: Any, observed: Any, truth: Any, cues: dict[str, Any]) -> dict[str, float]:
    """Each method with each cue, and smoothed with one that is named "true"."""
    cases = [(name, False) for name in cues] + [("true", True)] * ("true" in cues)
    return {
        f"{method}, {name}{', smoothed' * smooth}": error_ratio(
            time, observed, truth, cue=np.c_[time, cues[name]], method=method, smooth=smooth
        )
        for method in METHODS
        for name, smooth in cases
    }


def simulated(seed: int) -> dict[str, float]:
    keys = jax.random.split(jax.random.key(seed))
    time, truth, observed, onsets = map(np.asarray, je.simulate.reaches(keys[0], noise=NOISES[0]))
    rates = {
        "true": (1.0, 0.0),
        "useless": (0.0, 10.0),
        "75% hits, 2.5 false a minute": (0.75, 2.5),
    }
    cues = {
        name: je.simulate.cue(keys[1], time, onsets, hit_rate=hits, false_alarms=alarms)
        for name, (hits, alarms) in rates.items()
    }
    return by_cue(time, observed, truth, cues)


def real_paths(data: Path, noise: float, seed: int) -> dict[str, float]:
    """Real reaches with added noise. The true cue is on within 0.1 s of a speed over 100 mm/s."""
    time, truth = real_reaches(data)
    rng, seen = np.random.default_rng(seed), np.isfinite(truth[:, 0])
    filled = np.stack([np.interp(time, time[seen], axis[seen]) for axis in truth.T], axis=1)
    speed = np.linalg.norm(
        np.gradient(ndimage.gaussian_filter1d(filled, 3, axis=0), time, axis=0), axis=1
    )
    cue = ndimage.maximum_filter1d(speed > 100, 17).astype(float)
    observed = truth + noise * rng.standard_normal(truth.shape)
    return by_cue(time, observed, truth, {"speed": cue, "useless": np.roll(cue[::-1], 1000)})


def detection(data: Path) -> dict[str, Any]:
    """Trained on the first 25 movements, and run causally on the rest."""
    path, onsets, split = dorsiflexion(data)
    found = je.detect_readiness(path, je.train_readiness(path, onsets[:25], stop=split))
    minutes = (found.time[-1] - split) / 60

    # The plain template: Cz less the mean of the others, correlated with its mean window.
    recording = open_recording(path)
    slow, cz = readiness.extract_slow_potentials(recording), recording.channels.index("Cz")
    laplacian = slow[cz] - np.delete(slow, cz, axis=0).mean(axis=0)
    ends = np.round((onsets[:25] + 0.3) * readiness.RATE).astype(int)
    template = laplacian[ends[:, None] + np.arange(1 - readiness.TEMPLATE_LENGTH, 1)].mean(axis=0)
    plain = np.convolve(laplacian, (template - template.mean())[::-1])[: len(laplacian)]

    def on_training(threshold: float) -> float:
        times = readiness.find_detections(plain, threshold)
        result = readiness.measure_performance(times[times < split], onsets[:25], split / 60)
        return result["hit_rate"] - 0.1 * result["false_alarms"]

    times = readiness.find_detections(
        plain, max(plain.std() * np.arange(0.5, 4, 0.05), key=on_training)
    )
    return {
        name: readiness.measure_performance(each[each >= split], onsets[25:], minutes)
        for name, each in (("ours", found.detections), ("plain_template", times))
    }


def end_to_end(data: Path, noise: float, seed: int) -> dict[str, float]:
    """The real EEG of the test half cues a simulated path whose reaches start at its real onsets."""
    path, onsets, split = dorsiflexion(data)
    reaches = je.simulate.reaches(jax.random.key(seed), 545.0, noise=noise, onsets=onsets[25:])
    time, truth, observed = (np.asarray(part)[reaches.time >= split] for part in reaches[:3])
    cues = {
        "EEG": {"eeg": path, "settings": je.train_readiness(path, onsets[:25], stop=split)},
        "no cue": {"cue": np.c_[time, 0 * time]},
    }
    return {
        f"{method}, {name}": error_ratio(time, observed, truth, method=method, **cue)
        for method in METHODS
        for name, cue in cues.items()
    }


def measure(data: Path) -> dict[str, Any]:
    """It takes about an hour."""
    by_noise = {
        f"{case.__name__}, {noise:g} mm": over_seeds(partial(case, data, noise))
        for case in (real_paths, end_to_end)
        for noise in NOISES
    }
    return {"simulated": over_seeds(simulated), "detection": detection(data), **by_noise}
