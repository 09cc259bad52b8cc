"""The default spectrum in every band, beside multitaper and Morlet: known truth, leakage, real EEG."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy import maps, scenes
from experiments.recordings import MOTOR_FS, band_pass_power, dreams, motor_channel, people
from jaxeeg.analysis.spectrum.bands import BANDS, resolve_bands

USUAL_MULTITAPER = "2 s, NW 2"
COMPARED = {"jaxeeg": maps.ours, "multitaper": maps.MULTITAPERS[USUAL_MULTITAPER]}
UNTOUCHED = {scenes.tone: ("delta", "beta"), scenes.blinks: ("alpha", "beta")}
# Below 1 Hz, drift leaks into both classic methods.
_LOW_BANDS = {"delta": (1.0, 4.0)} | {name: BANDS[name] for name in ("theta", "alpha", "beta")}
_KINDS = (*scenes.CHOSEN_ON, *scenes.HELD_OUT)


class Trace(NamedTuple):
    group: str
    signal: np.ndarray  # µV
    fs: float


def scene_errors(
    kind: scenes.Kind, estimators: Mapping[str, maps.Estimator], runs: int = 8, smooth: bool = False
) -> pd.DataFrame:
    """Mean RMS errors in dB: a row for each estimator, or if `smooth`, for each smoothing of each."""

    def errors(seed: int) -> pd.DataFrame:
        signal, fs, truth = kind(np.random.default_rng(seed))
        powers = (
            maps.every_setting(estimators, signal, fs)
            if smooth
            else ((name, estimate(signal, fs)) for name, estimate in estimators.items())
        )
        return pd.DataFrame({name: maps.distances(power, truth) for name, power in powers}).T

    table = pd.concat(map(errors, range(runs))).groupby(level=0, sort=False).mean()
    return table.assign(bands=table[list(maps.BANDS)].mean(axis=1))


def best(table: pd.DataFrame, by: str) -> dict[str, Any]:
    return {"setting": table[by].idxmin(), **table.loc[table[by].idxmin()]}


def known_truth(kind: scenes.Kind, runs: int = 8) -> dict[str, Any]:
    """jaxeeg, and the multitaper with no smoothing at the setting that is best for this very kind."""
    multitapers = scene_errors(kind, maps.MULTITAPERS, runs)
    return {
        "jaxeeg": scene_errors(kind, {"": maps.ours}, runs).iloc[0].to_dict(),
        **{f"plain multitaper, best {by}": best(multitapers, by) for by in ("map", "bands")},
    }


def smoothed_peers() -> dict[str, dict[str, Any]]:
    """Each peer at its best for each kind, and at the one setting that is best over all kinds."""
    found: dict[str, dict[str, Any]] = {}
    for peer, estimators in maps.PEERS.items():
        tables = {kind.__name__: scene_errors(kind, estimators, smooth=True) for kind in _KINDS}
        tables["all kinds"] = pd.concat(tables.values()).groupby(level=0).mean()
        for (kind, table), by in itertools.product(tables.items(), ("map", "bands")):
            found.setdefault(kind, {})[f"{peer}, best {by}"] = best(table, by)
    return found


def leakage(traces: list[Trace], tuned: bool = False) -> dict[str, dict[str, dict[str, float]]]:
    """The RMS change in dB of the bands that an added tone or blinks do not touch."""
    weights = maps.band_matrix(maps.BANDS).T

    def band_powers(signal: np.ndarray, fs: float) -> dict[str, np.ndarray]:
        tried = maps.every_setting(
            maps.PEERS["multitaper"] if tuned else {}, signal, fs, maps.BANDS
        )
        return {name: weights @ each(signal, fs) for name, each in COMPARED.items()} | dict(tried)

    rng, rows = np.random.default_rng(0), []
    for _, signal, fs in traces:
        clean = band_powers(signal, fs)
        for added, bands in UNTOUCHED.items():
            for name, power in band_powers(signal + added(rng, len(signal), fs), fs).items():
                moved = maps.band_distances(power, clean[name])
                rows += [(name, f"{added.__name__}: {band}", moved[band]) for band in bands]
    changes = pd.DataFrame(rows, columns=["setting", "row", "change"])
    table = changes.groupby(["setting", "row"])["change"].agg(["mean", "max"])
    found = {name: table.loc[name].T.to_dict() for name in COMPARED}
    peers = table.drop(list(COMPARED), level="setting").groupby("row")
    return found | {
        "multitaper, best for each row": {
            row: best(each.droplevel("row"), "mean") for row, each in peers
        }
    }


def against_classics(trace: Trace, estimate: maps.Estimator = maps.ours) -> pd.DataFrame:
    """By band: r of log power with the one-second band-pass envelope, and the mean over Welch's."""
    _, signal, fs = trace
    power, size = estimate(signal, fs), round(4 * fs)
    freqs, centres, periodograms = dsp.spectrogram(signal, fs, "hann", size, size // 2)
    # Like for like: both means are over the windows in which the map masks no artefact.
    inside = np.abs(centres[:, None] - np.arange(power.shape[1]) / 10) <= 2
    clean = ~(inside & np.isnan(power[0])).any(axis=1)
    welch, seen = periodograms[:, clean].mean(axis=1), inside[clean].sum(axis=0)
    samples = (np.arange(power.shape[1]) * fs / 10).round().astype(int)
    used = np.flatnonzero(np.isfinite(power[0]))[10:-10]  # the band-pass rings at the ends
    rows = {}
    for name, band in _LOW_BANDS.items():
        ours = (maps.band_matrix({name: band}).T @ power)[0, used]
        envelope = band_pass_power(signal, fs, band, 1)[samples[used]]
        rows[name] = {
            "r": np.corrcoef(np.log(ours), np.log(envelope))[0, 1],
            "over_welch": np.average(ours, weights=seen[used])
            / float(je.band_power(welch, freqs, band)),
        }
    return pd.DataFrame(rows).T


def motor_traces(data: Path, channels: tuple[str, ...]) -> Iterator[Trace]:
    for person in people(data, 2):
        for run in (1, 2):
            for channel in channels:
                group = "Fp1, with blinks" if channel == "Fp1" else "waking"
                yield Trace(group, motor_channel(data, person, run, channel), MOTOR_FS)


def real_traces(data: Path) -> Iterator[Trace]:
    def read(group: str, path: Path, **reading: Any) -> Iterator[Trace]:
        raw = je.read(path, **reading)
        return (Trace(group, 1e6 * row, raw.info["sfreq"]) for row in raw.get_data())

    yield from motor_traces(data, ("O2", "C3", "Fz", "T7", "Fp1"))
    yield from read("OpenBCI, with blinks", data / "files/openbci/gui_v6_blinks.txt", start=2)
    for excerpt in dreams(data).values():
        if excerpt.fs >= 100:
            yield from read("sleep", excerpt.path, fs=excerpt.fs, stop=600)
    yield from read("deep sleep", data / "yasa/data_N3_no-spindles_30sec_100Hz.txt", fs=100)
    yield from read("sleep", data / "staged/segment_data.csv", fs=100)


def real_eeg(data: Path, estimate: maps.Estimator = maps.ours) -> pd.DataFrame:
    """A row for each trace and band."""
    tables = [
        against_classics(trace, estimate).assign(group=trace.group) for trace in real_traces(data)
    ]
    return pd.concat(tables).rename_axis("band").reset_index()


def best_multitaper(data: Path) -> dict[str, float]:
    """The mean r for each group of traces and each band, with the setting that is best for it."""
    rows = []
    for group, signal, fs in real_traces(data):
        samples = np.arange(0, len(signal) - 0.5, fs / 10).round().astype(int)[10:-10]
        envelopes = [band_pass_power(signal, fs, band, 1)[samples] for band in _LOW_BANDS.values()]
        for name, power in maps.every_setting(maps.PEERS["multitaper"], signal, fs, _LOW_BANDS):
            for band, theirs, envelope in zip(_LOW_BANDS, power[:, 10:-10], envelopes, strict=True):
                rows.append((group, band, name, np.corrcoef(np.log([theirs, envelope]))[0, 1]))
    table = pd.DataFrame(rows, columns=["group", "band", "setting", "r"])
    means = table.groupby(["group", "band", "setting"])["r"].mean()
    return {", ".join(key): r for key, r in means.groupby(["group", "band"]).max().items()}


def delta_with_gamma(data: Path) -> dict[str, float]:
    """The rank correlation of the two bands through a stretch of sleep, in means over 2 s."""
    signal = 1e6 * je.read(data / "staged/segment_data.csv", fs=100).get_data()[0]
    bands = {name: resolve_bands(35)[name] for name in ("delta", "gamma")}
    powers = {
        name: maps.band_matrix(bands).T @ estimate(signal, 100)
        for name, estimate in COMPARED.items()
    }
    powers["band-pass"] = np.array(
        [band_pass_power(signal, 100, band, 1)[::10] for band in bands.values()]
    )
    return {
        name: float(pd.DataFrame(power.T).groupby(lambda n: n // 20).mean().corr("spearman")[0][1])
        for name, power in powers.items()
    }


def measure(data: Path) -> dict[str, Any]:
    def by_group(table: pd.DataFrame) -> dict[str, Any]:
        rows = table.groupby(["group", "band"], sort=False).agg(["min", "mean", "max"])
        return {", ".join(key): row.unstack().T.to_dict() for key, row in rows.iterrows()}

    return {
        "chosen_on": {kind.__name__: known_truth(kind) for kind in scenes.CHOSEN_ON},
        "held_out": {kind.__name__: known_truth(kind) for kind in scenes.HELD_OUT},
        "smoothed_peers": smoothed_peers(),
        "leakage": leakage(list(motor_traces(data, ("O2", "C3"))), tuned=True),
        "real": by_group(real_eeg(data)),
        "real, the best multitaper's mean r": best_multitaper(data),
        "delta_with_gamma": delta_with_gamma(data),
    }
