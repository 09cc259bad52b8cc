"""Slow waves beside YASA's, automatic stages beside the scorers', and a custom detector beside the shipped one."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.accuracy.spindles import counts_of, pooled
from experiments.recordings import dreams
from jaxeeg.analysis.phase.band import Band
from jaxeeg.analysis.scoring.score import compute_measures
from jaxeeg.preprocessing.sleep import get_stages_at


class Night(NamedTuple):
    name: str
    signal: np.ndarray  # µV
    fs: float
    hypnogram: pd.DataFrame


def nights(data: Path) -> Iterator[Night]:
    signal = je.read(data / "staged/segment_data.csv", fs=100).get_data()[0] * 1e6
    codes = "1=N3,2=N2,3=N1,4=REM,5=W"
    stages = je.read_hypnogram(
        data / "staged/segment_stages.csv", signal, fs=100, stage_codes=codes
    )
    yield Night("staged", signal, 100, stages)
    for number, excerpt in dreams(data).items():
        signal, path = (
            np.loadtxt(excerpt.path, skiprows=1),
            data / f"dreams/Hypnogram_excerpt{number}.txt",
        )
        yield Night(
            f"DREAMS {number}", signal, excerpt.fs, je.read_hypnogram(path, signal, fs=excerpt.fs)
        )


def slow_waves(night: Night) -> dict[str, Any]:
    """With YASA's default criteria, which are ours, and like YASA whatever the signal's filters."""
    import yasa

    ours = je.detect_slow_waves(night.signal, fs=night.fs, passband=(0, np.inf)).table
    found = yasa.sw_detect(night.signal, night.fs, verbose="error")
    theirs = found.summary().rename(columns={"Start": "onset", "Duration": "duration"})
    counts = counts_of(je.score_events(ours, theirs[["onset", "duration"]], overlap=0.5).measures)
    both = pd.merge_asof(
        ours, theirs, left_on="trough", right_on="NegPeak", direction="nearest", tolerance=0.1
    ).dropna()
    return {
        "counts": counts,
        "f1": compute_measures(np.array(counts))["f1"],
        "amplitude_off_percent": 100 * (both["amplitude"] / both["PTP"] - 1).abs().median(),
        "slope_off_percent": 100 * (both["slope"] / both["Slope"] - 1).abs().median(),
    }


def staged(night: Night) -> pd.DataFrame:
    """Each epoch's automatic stage and confidence, and what was scored at its middle."""
    result = je.detect_slow_waves(night.signal, fs=night.fs, hypnogram="auto")
    table = result.tables["hypnogram"]
    return table.assign(scored=get_stages_at(night.hypnogram, table["onset"].to_numpy() + 15))


def agreement(epochs: pd.DataFrame) -> dict[str, float]:
    right, sure = epochs["stage"] == epochs["scored"], epochs["confidence"] >= 0.75
    shares = [epochs[name].value_counts(normalize=True) for name in ("stage", "scored")]
    chance = (shares[0] * shares[1]).sum()
    return {
        "epochs": len(epochs),
        "accuracy": right.mean(),
        "kappa": (right.mean() - chance) / (1 - chance),
        "the_commonest_stage": shares[1].max(),
        "accuracy_where_sure": right[sure].mean(),
        "share_sure": sure.mean(),
    }


def custom(data: Path) -> dict[str, Any]:
    """Each DREAMS excerpt is played 2.2 times as fast, so that its spindles are at 24–35 Hz, and judged by a
    detector that has learnt that band from the others.
    """
    speed, people = 2.2, {}
    for number, excerpt in dreams(data).items():
        marks = (
            pd.concat([je.read_events(path)[["onset", "duration"]] for path in excerpt.scorings])
            / speed
        )
        raw = je.read(
            excerpt.path, fs=excerpt.fs * speed, stop=excerpt.stop and excerpt.stop / speed
        )
        people[number] = raw, marks

    def detect(number: int, _: object) -> pd.DataFrame:
        raws, marks = zip(*(each for other, each in people.items() if other != number), strict=True)
        detector = je.train_detector(raws, marks, band=(11 * speed, 16 * speed))
        return (
            je.detect_events(people[number][0], settings=detector).table[["onset", "duration"]]
            * speed
        )

    return pooled(data, detect)


def triggers(night: Night) -> dict[str, float]:
    """On the crests of 0.5–2 Hz in 20 minutes of N3, in blocks of 50 ms, beside firing at each near `target_time`."""
    fs, start = night.fs, night.hypnogram.query("stage == 'N3'")["onset"].iloc[-1]
    signal = night.signal[round(start * fs) :][: round(1200 * fs)]
    stream = je.Stream(fs, phase=(0.5, 2), target_phase=0, only_phase=True, triggers=True)
    blocks = np.array_split(signal, round(len(signal) / fs / 0.05))
    records = pd.DataFrame([record for block in blocks for record in stream.push(block)])
    times = records["time"][records["type"] == "trigger"].to_numpy()
    each = records["target_time"][records["target_time"] - records["time"] <= 0.075].to_numpy()
    truth = np.angle(Band(0.5, 2, fs).compute_analytic_signal(signal))[
        np.minimum(np.round(times * fs).astype(int), len(signal) - 1)
    ]
    return {
        "a_minute": 60 * len(times) * fs / len(signal),
        "repeated_within_0.27_s": np.mean(np.diff(times) < 0.27),
        "the_same_at_each_target_time": np.mean(np.diff(each) < 0.27),
        "mean_error_in_degrees": np.degrees(np.abs(truth).mean()),
    }


def measure(data: Path) -> dict[str, Any]:
    everyone = list(nights(data))
    waves, epochs, refusals = {night.name: slow_waves(night) for night in everyone}, {}, {}
    waves["all"] = compute_measures(np.sum([each["counts"] for each in waves.values()], axis=0))
    for night in everyone:
        try:
            epochs[night.name] = staged(night)
        except je.InputError as error:
            refusals[night.name] = str(error)
    stages = {name: agreement(own) for name, own in epochs.items()}
    return {
        "slow_waves": waves,
        "stages": stages,
        "staging_refusals": refusals,
        "custom": custom(data),
        "triggers": triggers(everyone[0]),
    }
