"""The phase of the slow oscillation at each spindle's peak, and whether the spindles prefer one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal as dsp

from jaxeeg.analysis.detection.tables import get_sample_intervals, select_headline_stages
from jaxeeg.preprocessing.intervals import create_interval_mask
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.result import Result

MIN_SPINDLE_COUNT, SIGNIFICANCE_LEVEL = 10, 0.05
_CENTRE, _WIDTH, _EDGE = (
    0.9,
    1.4,
    0.2,
)  # Hz: the gain is 1 from 0.3 to 1.5, and 0 beyond 0.1 and 1.7
_HALF_WIDTH = 12.0  # seconds on each side of the peak
_SURROGATES = 999


class Coupling(NamedTuple):
    """Coupling statistics of a set of spindles. All are NaN for too few, and the phase is NaN unless significant."""

    mean_slow_phase: float = np.nan
    coupling_strength: float = np.nan
    coupling_p: float = np.nan


def compute_slow_phase(signal: np.ndarray, peak: float, fs: float) -> float:
    """Return the phase in radians: 0 at the slow wave's positive peak, the up state, and ±π at its trough.

    `peak` is in samples, and may be fractional.
    """
    half_width = round(_HALF_WIDTH * fs)
    indices = np.arange(
        max(round(peak) - half_width, 0), min(round(peak) + half_width + 1, len(signal))
    )
    return float(
        np.angle(np.nan_to_num(signal[indices]) @ _design_analytic_filter((peak - indices) / fs))
    )


def _design_analytic_filter(lags: np.ndarray) -> np.ndarray:
    """Return the taps, at `lags` in seconds, of the filter that gives the slow band's analytic signal."""
    taper = np.cos(np.pi / 2 * (lags / _HALF_WIDTH) ** 4)
    return (
        taper * np.sinc(_WIDTH * lags) * np.sinc(_EDGE * lags) * np.exp(2j * np.pi * _CENTRE * lags)
    )


def compute_circular_mean(phases: np.ndarray) -> tuple[float, float]:
    """Return the circular mean, and the mean vector's length: 0 for no preferred phase, and 1 for a single one."""
    if not len(phases):
        return np.nan, np.nan
    mean = np.exp(1j * np.asarray(phases, float)).mean()
    return float(np.angle(mean)), float(np.abs(mean))


def compute_slow_phases(
    preprocessed: Preprocessed, channels: Iterable[str], peaks: Iterable[float]
) -> np.ndarray:
    """Return the slow phase at each of `peaks`, in seconds, on the corresponding entry of `channels`."""
    signals, start = (
        dict(zip(preprocessed.channels, preprocessed.signals, strict=True)),
        preprocessed.seconds(0),
    )
    channel_peaks = zip(channels, peaks, strict=True)
    fs = preprocessed.fs
    return np.array(
        [
            compute_slow_phase(signals[name], round((peak - start) * fs, 6), fs)
            for name, peak in channel_peaks
        ]
    )


def compute_coupling_tables(
    summary: pd.DataFrame,
    spindles: pd.DataFrame,
    preprocessed: Preprocessed,
    waves: pd.DataFrame | None = None,
) -> dict[str, pd.DataFrame]:
    """Return the summary with each row's `Coupling`, and a table of it per channel over the headline's stages.

    With `waves`, surrogate spindles are placed only inside those.
    """
    spindles, headline_stages = (
        spindles.dropna(subset="slow_phase"),
        select_headline_stages(summary),
    )
    spindles = spindles.assign(stage=spindles.get("stage", ALL))
    rows, headlines = [], []
    for name in preprocessed.channels:
        channel_spindles, allowed = (
            spindles[spindles["channel"] == name],
            np.ones(preprocessed.length, bool),
        )
        if waves is not None:
            allowed = create_interval_mask(
                get_sample_intervals(waves[waves["channel"] == name], preprocessed),
                preprocessed.length,
            )
        sums = _compute_surrogate_sums(channel_spindles, preprocessed, name, allowed)
        for stage in summary["stage"][summary["channel"] == name]:
            rows.append(
                _test_coupling(
                    channel_spindles
                    if stage == ALL
                    else channel_spindles[channel_spindles["stage"] == stage],
                    sums,
                )
            )
        channel_spindles = (
            channel_spindles[channel_spindles["stage"].isin(headline_stages)]
            if headline_stages
            else channel_spindles
        )
        headlines.append([name, len(channel_spindles), *_test_coupling(channel_spindles, sums)])
    return {
        "summary": summary.join(pd.DataFrame(rows, columns=Coupling._fields, dtype=float)),
        "coupling": pd.DataFrame(headlines, columns=["channel", "count", *Coupling._fields]),
    }


def select_coupling_row(result: Result) -> pd.Series:
    """Return the row of the coupling table with the most spindles, preferring channels with few artefacts."""
    result._refresh_derived_tables()
    table = result.tables["coupling"]
    clean_rows = result.select_headline_rows(table.assign(stage=ALL))
    return (
        (clean_rows if (clean_rows["count"] >= MIN_SPINDLE_COUNT).any() else table)
        .nlargest(1, "count")
        .iloc[0]
    )


def describe_coupling(row: pd.Series, wave: str) -> str:
    subject = f"the {row['count']} on {row['channel']}"
    if np.isnan(row["coupling_p"]):
        return f"Coupling is not tested: that needs {MIN_SPINDLE_COUNT} on a channel, and the most is {row['count']}."
    statistics = f"strength {row['coupling_strength']:.2f}, p = {row['coupling_p']:.2g}"
    if np.isnan(phase := np.degrees(row["mean_slow_phase"])):
        return f"No preferred phase of {wave} shows in {subject} ({statistics})."
    return f"On average, {subject} peak at {phase:+.0f}° of {wave} ({statistics})."


def _compute_surrogate_sums(
    events: pd.DataFrame, preprocessed: Preprocessed, channel: str, allowed: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, by stage, the sums of unit phase vectors with each spindle moved at random in the stage's
    good signal.

    Asymmetric slow waves favour a phase without any coupling, and do so in the surrogates too. Each
    spindle has its own shift, since a common shift would preserve the strength on a regular
    oscillation.
    """
    signal, fs = preprocessed.signals[preprocessed.channels.index(channel)], preprocessed.fs
    if len(events) < MIN_SPINDLE_COUNT or not np.nan_to_num(signal).any():
        return {}
    taps = _design_analytic_filter(
        np.arange(-round(_HALF_WIDTH * fs), round(_HALF_WIDTH * fs) + 1) / fs
    )
    phases = np.angle(dsp.oaconvolve(np.nan_to_num(signal), taps.astype(np.complex64), "same"))
    masks, rng, sums = preprocessed.compute_stage_masks(), np.random.default_rng(0), {}
    for stage, count in events["stage"].value_counts().sort_index().items():
        good = np.isfinite(signal) & allowed & masks.get(str(stage), masks[ALL])
        vectors = np.exp(1j * phases[good if good.any() else np.isfinite(signal)])
        sums[str(stage)] = np.array([rng.choice(vectors, count).sum() for _ in range(_SURROGATES)])
    return sums


def _test_coupling(events: pd.DataFrame, sums: dict[str, np.ndarray]) -> Coupling:
    """Test the coupling of `events`, which must be all of one channel's spindles in some stages."""
    if len(events) < MIN_SPINDLE_COUNT or not sums:
        return Coupling()
    phase, strength = compute_circular_mean(events["slow_phase"].to_numpy())
    surrogate_strengths = np.abs(sum(sums[stage] for stage in events["stage"].unique())) / len(
        events
    )
    p = float(1 + np.sum(surrogate_strengths >= strength)) / (1 + _SURROGATES)
    return Coupling(phase if p < SIGNIFICANCE_LEVEL else np.nan, strength, p)
