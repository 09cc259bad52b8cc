"""Spindle detectors on DREAMS, each scored on people or stretches that it was not fitted on."""

import importlib.util
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.recordings import FIRST_SCORER_STOPS, Excerpt, dreams
from jaxeeg.analysis.detection import fit
from jaxeeg.analysis.detection.rhythm import RATE
from jaxeeg.analysis.detection.train import create_examples, load_annotated_recordings
from jaxeeg.analysis.scoring.score import compute_measures
from jaxeeg.analysis.spindles.presets import PRESETS

HUMAN = PRESETS["human"].rhythm
# Relative power, correlation, RMS, and the shortest duration. None switches a threshold off.
YASA_SETTINGS = list(
    product((None, 0.1, 0.15, 0.2), (0.4, 0.55, 0.65), (1.5, 2.0, 2.5, 3.0, 3.5), (0.3, 0.5))
)


def examples(data: Path) -> dict[int, fit.Example]:
    found = {}
    for number, excerpt in dreams(data).items():
        (marked,) = load_annotated_recordings(excerpt.path, excerpt.scorings, {"fs": excerpt.fs})
        (example,) = create_examples(marked, HUMAN)
        found[number] = (
            example._replace(scored=(0, int(excerpt.stop * RATE))) if excerpt.stop else example
        )
    return found


def held_out_settings(data: Path) -> dict[int, dict[str, Any]]:
    """For each person, the detector fitted to all the others."""
    everyone = examples(data)
    return {
        number: {
            "analysis": "spindle detector",
            "options": {},
            "detector": fit.fit_detector(
                [e for other, e in everyone.items() if other != number], HUMAN
            )[0]._asdict(),
        }
        for number in everyone
    }


def counts_of(score: dict[str, Any]) -> list[int]:
    """The numbers matched, found and marked."""
    hits = score["true_positives"]
    return [hits, hits + score["false_positives"], hits + score["false_negatives"]]


def pooled(
    data: Path,
    detect: Callable[[int, Excerpt], Any],
    start: Callable[[Excerpt], float] = lambda _: 0,
) -> dict[str, Any]:
    """The counts of all people together, against the union of the scorers."""
    counts, each = np.zeros(3, int), {}
    for number, excerpt in dreams(data).items():
        score = je.score_events(
            detect(number, excerpt), *excerpt.scorings, start=start(excerpt), stop=excerpt.stop
        )
        counts += counts_of(score.measures)
        each[number] = round(score.measures["f1"], 2)
    return compute_measures(counts) | {"by_person": each}


def smoother_and_baseline(data: Path, settings: dict[int, Any]) -> dict[str, Any]:
    everyone = examples(data)
    plain = [
        fit.count_baseline_matches(
            [e for other, e in everyone.items() if other != number], [example], HUMAN
        )
        for number, example in everyone.items()
    ]
    return {
        "smoother": pooled(
            data, lambda n, e: je.detect_spindles(e.path, fs=e.fs, settings=settings[n])
        ),
        "rms_baseline": compute_measures(np.sum(plain, axis=0)),
    }


class TrainingSpans(TypedDict):
    spindle: tuple[float, float]
    background: tuple[float, float]


def training_spans(excerpt: Excerpt) -> TrainingSpans:
    """The longest of a person's first five marks, and the first 20 s that hold no mark."""
    marks = np.concatenate(
        [je.read_events(path)[["onset", "duration"]] for path in excerpt.scorings]
    )
    marks = marks[np.argsort(marks[:, 0])]
    onset, duration = marks[marks[:5, 1].argmax()]
    free = next(
        end
        for end, following in zip(marks.sum(axis=1), marks[1:, 0], strict=False)
        if following - end > 24
    )
    return {"spindle": (onset, onset + duration), "background": (free + 2, free + 22)}


def live_spindles(data: Path, settings: dict[int, Any]) -> dict[str, Any]:
    """The live detector, each person with one fitted to the others."""
    delays: list[float] = []

    def detect(number: int, excerpt: Excerpt) -> pd.DataFrame:
        stream = je.Stream(excerpt.fs, settings=settings[number])
        records = (
            stream.push(je.read(excerpt.path, fs=excerpt.fs).get_data() * 1e6) + stream.finish()
        )
        table = pd.DataFrame([record for record in records if record["type"] == "spindle"])
        delays.extend(table["known"] - table["onset"] - table["duration"])
        return table[["onset", "duration"]]

    return pooled(data, detect) | {"median_seconds_after_the_end": np.median(delays)}


def measure(data: Path) -> dict[str, Any]:
    settings = held_out_settings(data)
    results = smoother_and_baseline(data, settings)
    results["live"] = live_spindles(data, settings)
    results["bandpass"] = pooled(
        data, lambda _, e: je.detect_spindles(e.path, fs=e.fs, method="bandpass")
    )
    results["pole"] = pooled(
        data,
        lambda _, e: je.detect_spindles(e.path, fs=e.fs, method="pole", **training_spans(e)),
        lambda e: max(training_spans(e)["spindle"][1], training_spans(e)["background"][1]),
    )
    pairs = [
        je.score_events(*e.scorings, stop=FIRST_SCORER_STOPS).measures
        for e in dreams(data).values()
        if not e.stop
    ]
    results["scorer_against_scorer"] = compute_measures(
        np.sum([counts_of(pair) for pair in pairs], axis=0)
    )
    if importlib.util.find_spec("yasa"):
        results |= _yasa_results(data)
    return results


def _yasa_results(data: Path) -> dict[str, Any]:
    """With its defaults, and with the thresholds that are best on the other four people."""
    excerpts, counts = dreams(data), {}
    for number, excerpt in excerpts.items():
        # Its broad band reaches 30 Hz, which the 50 Hz excerpt lacks.
        raw = je.read(excerpt.path, fs=excerpt.fs).resample(max(excerpt.fs, 100), verbose="error")
        scores = (
            je.score_events(_yasa(raw, setting), *excerpt.scorings, stop=excerpt.stop)
            for setting in YASA_SETTINGS
        )
        counts[number] = np.array([counts_of(score.measures) for score in scores])
    everyone = np.sum(list(counts.values()), axis=0)
    chosen = {
        number: int(np.argmax([compute_measures(others)["f1"] for others in everyone - own]))
        for number, own in counts.items()
    }
    tuned = compute_measures(np.sum([counts[number][at] for number, at in chosen.items()], axis=0))
    return {
        "yasa, defaults": compute_measures(everyone[YASA_SETTINGS.index((0.2, 0.65, 1.5, 0.5))]),
        "yasa, tuned": tuned | {"settings": [YASA_SETTINGS[at] for at in chosen.values()]},
    }


def _yasa(raw: Any, setting: tuple[Any, ...]) -> Any:
    import yasa

    found = yasa.spindles_detect(
        raw.get_data()[0] * 1e6,
        raw.info["sfreq"],
        freq_sp=(11, 16),
        duration=(setting[3], 2 if setting[3] == 0.5 else 3),
        thresh=dict(zip(("rel_pow", "corr", "rms"), setting, strict=False)),
        verbose="error",
    )
    return np.empty((0, 2)) if found is None else found.summary()[["Start", "Duration"]]
