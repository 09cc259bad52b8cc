"""Known scenes. The method's constants were chosen on seeds from 100 up, and these are from 0."""

import warnings
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.aperiodic import peers, scenes
from experiments.aperiodic.scenes import FS, TIMES, Scene
from experiments.harness import Run
from jaxeeg.analysis.aperiodic import channels
from jaxeeg.analysis.aperiodic.fit import FitConstants

KINDS: dict[str, dict[str, Any]] = {
    "shift": {},
    "tilt, and peaks that fade": {"course": "tilt", "taper": 0.4},
    "step": {"course": "step"},
    "wander": {"course": "wander"},
    "steady": {"course": "stay", "peaks": (0, 0)},
    "knee": {"knee": 5.0},
}
WITHOUT = {
    "jumps": FitConstants(initial_jump=1e-9, min_jump=1e-9, jump_penalty=1e3),
    "fitted smoothness": FitConstants(
        min_background=FitConstants().initial_background,
        max_background=FitConstants().initial_background,
        initial_jump=1e-9,
        min_jump=1e-9,
        jump_penalty=1e3,
    ),
    "peaks": FitConstants(switching_rate=0.0),
}
_WINDOWS = (11, 19, 27, 39)  # periodograms: 6 to 20 s
_EVERY = 6  # one in so many of those is fitted


def fitted(made: list[Scene], **options: Any) -> je.Aperiodic:
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        return je.aperiodic(np.array([each.signal for each in made]), fs=FS, unit="uV", **options)


def error(times: np.ndarray, exponent: np.ndarray, scene: Scene) -> float:
    return float(np.abs(exponent - np.interp(times, TIMES, scene.exponent)).mean())


def peak_scores(found: list[pd.DataFrame], made: list[Scene]) -> dict[str, float]:
    """One to one. A pair lies within 2 Hz, and shares half of the shorter one's time."""
    misses = []
    for table, scene in zip(found, made, strict=True):
        left = table[scene.peaks.columns].to_numpy(float)
        for true in scene.peaks.to_numpy(float):
            shared = np.minimum(left[:, :2].sum(1), true[:2].sum()) - np.maximum(
                left[:, 0], true[0]
            )
            shared *= (np.abs(left[:, 2] - true[2]) <= 2) & (
                2 * shared >= np.minimum(left[:, 1], true[1])
            )
            if len(left) and shared.max() > 0:
                misses.append(left[shared.argmax()] - true)
                left = np.delete(left, shared.argmax(), axis=0)
    count, true_count = sum(map(len, found)), sum(len(scene.peaks) for scene in made)
    scores = {"false peaks a minute": (count - len(misses)) / len(made)}
    if misses:
        scores |= {
            "peaks found": len(misses) / true_count,
            "found that are true": len(misses) / count,
        }
        typical = np.median(np.abs(misses), axis=0)
        scores |= {f"{name} error": each for name, each in zip(made[0].peaks, typical, strict=True)}
    return scores


def scores(result: je.Aperiodic, made: list[Scene]) -> dict[str, float]:
    true = np.array([np.interp(result.times, TIMES, scene.exponent) for scene in made])
    (low, high), peaks = result.interval(), result.peaks
    return {
        "exponent error": float(np.abs(result.exponent - true).mean()),
        "intervals hold": float(((low <= true) & (true <= high)).mean()),
    } | peak_scores([peaks[peaks["channel"] == name] for name in result.channels], made)


def peer_scores(made: list[Scene]) -> dict[str, Any]:
    """Each window has the better of SPRiNT's least peak height and half of it, which suits a long one.

    Its peaks must last as long as does best.
    """

    def errors(count: int, **options: Any) -> float:
        each = (peers.sliding(scene.signal, FS, count, _EVERY, **options) for scene in made)
        return float(
            np.mean([error(*own[:2], scene) for own, scene in zip(each, made, strict=True)])
        )

    usual = [peers.sliding(scene.signal, FS) for scene in made]
    windows = {
        f"{(count + 1) / 2:g} s": min(errors(count), errors(count, min_peak_height=0.3))
        for count in _WINDOWS
    }
    pruned = (peak_scores([each.episodes(least) for each in usual], made) for least in range(3, 13))
    own = float(np.mean([error(*own[:2], scene) for own, scene in zip(usual, made, strict=True)]))
    return {
        "SPRiNT's settings": {"exponent error": own} | max(pruned, key=_f1),
        "windows": windows,
        "best window": min(own, *windows.values()),
    }


def _f1(scores: dict[str, float]) -> float:
    if "peaks found" not in scores:
        return -scores["false peaks a minute"]
    return 2 / (1 / scores["peaks found"] + 1 / scores["found that are true"])


def draw(run: Run, scene: Scene) -> None:
    result, (axes, below) = fitted([scene]), run.figure("scene", "A known scene", 2, sharex=True)
    for count, colour in ((5, "0.75"), (39, "C1")):
        label = f"specparam, {(count + 1) / 2:g} s"
        axes.plot(*peers.sliding(scene.signal, FS, count)[:2], colour, label=label)
    axes.plot(TIMES, scene.exponent, "k", label="truth")
    axes.plot(result.times, result.exponent[0], "C0", label="jaxeeg")
    axes.fill_between(result.times, *(side[0] for side in result.interval()), alpha=0.2)
    for table, style in ((scene.peaks, {"color": "0.8", "lw": 9}), (result.peaks, {"color": "C0"})):
        below.hlines(
            table["frequency"], table["onset"], table["onset"] + table["duration"], **style
        )
    axes.set(ylabel="Exponent")
    below.set(ylabel="Peaks (Hz)", xlabel="Time (s)", ylim=(0, 40))


def experiment(run: Run) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for kind, options in KINDS.items():
        count = 2 if run.quick else 64 if kind == "shift" else 24
        made = [scenes.scene(seed, **options) for seed in run.seeds(count)]
        results[kind] = {"jaxeeg": scores(fitted(made, knee="knee" in options), made)}
        if "knee" in options:
            results[kind]["without a knee"] = scores(fitted(made), made)
            continue
        results[kind] |= peer_scores(made)
        for part, constants in WITHOUT.items():
            with mock.patch.object(channels, "CONSTANTS", constants):
                results[kind][f"without {part}"] = scores(fitted(made), made)["exponent error"]
    draw(run, scenes.scene(3, course="step"))
    return results
