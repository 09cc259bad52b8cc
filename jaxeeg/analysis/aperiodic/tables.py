"""Converts the channels' fits to the result's tables and to the arrays for its figures."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxeeg.analysis.aperiodic.fit import MAX_SIMILARITY, SpectrumFit
from jaxeeg.analysis.aperiodic.observations import Observations
from jaxeeg.analysis.aperiodic.result import AperiodicDetails
from jaxeeg.analysis.aperiodic.shape import Shape
from jaxeeg.analysis.spectrum.bands import Bands
from jaxeeg.preprocessing.intervals import (
    compute_nanmean,
    create_interval_mask,
    find_runs,
    merge_intervals,
    pool_last_axis,
)
from jaxeeg.preprocessing.periodograms import Frames
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import get_stages_at
from jaxeeg.spectral.aperiodic import (
    compute_log_peak,
    compute_log_power_law,
    compute_peak_similarity,
)

PARAMETERS = ("offset", "exponent", "knee")
RESERVED_COLUMNS = (*PARAMETERS, "exponent_sd", "fit_error", "fmin", "fmax", "noise_floor", "peaks")
_PEAK_COLUMNS = ("onset", "duration", "frequency", "bandwidth", "height", "evidence")
_INTERVAL_Z_SCORE = special.ndtri(0.95)
_MIN_PEAK_EVIDENCE = 15.0  # nats
_MIN_LOG_PEAK = 1e-4  # a peak's tail below this is set to 0
_MAX_GAP_SECONDS = 2.0  # a shorter bad interval does not split a peak's row
_SPECTROGRAM_COLUMNS = 50_000  # over all channels


class Spectra(NamedTuple):
    """The model's aperiodic density, and its total density including the peaks, each (frames, freqs)."""

    background: np.ndarray
    total: np.ndarray

    @classmethod
    def from_fit(cls, fit: SpectrumFit, shape: Shape, freqs: np.ndarray) -> "Spectra":
        log_power_law = compute_log_power_law(
            freqs, *convert_states_to_parameters(fit.background).T[..., None]
        )
        background = 10 ** (log_power_law + shape.curvature) + shape.noise_floor
        tracks = zip(fit.present.T, fit.peaks.transpose(1, 2, 0)[..., None], strict=True)
        logs = sum(present[:, None] * compute_log_peak(freqs, *peak) for present, peak in tracks)
        return cls(background, background * 10 ** np.where(logs > _MIN_LOG_PEAK, logs, 0))


def convert_states_to_parameters(states: np.ndarray) -> np.ndarray:
    """Return offset, exponent and any knee in Hz, from states whose last axis holds the log of the knee."""
    return np.concatenate([states[..., :2], np.exp(states[..., 2:])], axis=-1)


def get_channel_fit(fits: SpectrumFit, row: int) -> SpectrumFit:
    return SpectrumFit(*jax.tree.map(lambda array: array[row], fits))


def compute_band_weights(
    frames: Frames, bands: Bands, is_fitted: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, per band, the Hz of it that each fitted frequency covers. NaN if under half of the band is fitted."""
    edges, band_weights = frames.freqs[:, None] + frames.spacing * np.array([-0.5, 0.5]), {}
    for name, (low, high) in bands.items():
        widths = np.diff(np.clip(edges, low, high))[:, 0] * is_fitted
        band_weights[name] = widths if widths.sum() >= (high - low) / 2 else np.nan * widths
    return band_weights


def create_tables(
    preprocessed: Preprocessed,
    frames: Frames,
    times: np.ndarray,
    fits: SpectrumFit,
    channels: Sequence[Observations],
    shapes: Sequence[Shape],
    bands: Bands,
) -> tuple[dict[str, pd.DataFrame], AperiodicDetails]:
    """Return the "summary", "course" and "peaks" tables, and the arrays for the figures."""
    stages, hypnogram = preprocessed.sleep.compute_masks(times), preprocessed.sleep.hypnogram
    column_count = int(np.clip(_SPECTROGRAM_COLUMNS // len(channels), 200, 2000))
    series_tables, summaries, peaks, spectrograms, means = [], [], [], [], []
    for row, name in enumerate(preprocessed.channels):
        fit, observed, is_valid = (
            get_channel_fit(fits, row),
            channels[row].powers,
            channels[row].valid,
        )
        is_observed, spectra = (
            np.isfinite(observed),
            Spectra.from_fit(fit, shapes[row], frames.freqs),
        )
        is_fitted = is_observed.any(axis=0)
        time_series = _compute_time_series(
            fit, spectra, compute_band_weights(frames, bands, is_fitted)
        )
        time_series = {
            column: np.where(is_valid, values, np.nan) for column, values in time_series.items()
        }
        series_tables.append(pd.DataFrame({"time": times, "channel": name, **time_series}))
        edges = frames.freqs[is_fitted][[0, -1]] + frames.spacing * np.array([-0.5, 0.5])
        peak_range = edges + frames.spacing * np.array([1.55, -1.55])
        peaks.append(channel_peaks := _list_peaks(fit, is_valid, times, frames.step, peak_range))
        ratios, midpoints = observed / spectra.total, channel_peaks[:, 0] + channel_peaks[:, 1] / 2
        counts = preprocessed.sleep.compute_masks(np.sort(midpoints))
        summaries += [
            {"channel": name, "stage": stage}
            | _compute_means(time_series, bands, mask & is_valid)
            | {
                "noise_floor": shapes[row].noise_floor,
                "peaks": counts[stage].sum(),
                "fit_error": np.abs(
                    np.log10(compute_nanmean(ratios[mask][:, is_fitted], 0))
                ).mean(),
                "fmin": edges[0],
                "fmax": edges[1],
                "minutes": (mask & is_valid).sum() * frames.step / 60,
            }
            for stage, mask in stages.items()
            if (mask & is_valid).any()
        ]
        spectrograms.append(
            pool_last_axis((observed / spectra.background).T, column_count).astype(np.float32)
        )
        means.append(
            [
                compute_nanmean(np.where(is_observed, density, np.nan), 0)
                for density in (observed, *spectra)
            ]
        )

    table = pd.DataFrame(np.concatenate(peaks), columns=list(_PEAK_COLUMNS))
    table.insert(0, "channel", np.repeat(preprocessed.channels, list(map(len, peaks))))
    if hypnogram is not None:
        table["stage"] = get_stages_at(
            hypnogram, (table["onset"] + table["duration"] / 2).to_numpy()
        )
    tables = {
        "summary": pd.DataFrame(summaries),
        "course": pd.concat(series_tables, ignore_index=True),
        "peaks": table,
    }
    observed, background, total = np.array(means).swapaxes(0, 1)
    return tables, {
        "times": times,
        "freqs": frames.freqs,
        "above": np.array(spectrograms),
        "observed": observed,
        "background": background,
        "whole": total,
    }


def _compute_time_series(
    fit: SpectrumFit, spectra: Spectra, band_weights: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the columns of the "course" table: the parameters with 90% intervals, and each band's periodic power."""
    margins, columns = _INTERVAL_Z_SCORE * np.sqrt(np.maximum(fit.variances, 0)), {}
    estimate_and_bounds = [
        convert_states_to_parameters(fit.background + side * margins) for side in (0, -1, 1)
    ]
    for index in (1, 0, 2)[: margins.shape[1]]:
        for suffix, values in zip(("", "_low", "_high"), estimate_and_bounds, strict=True):
            columns[PARAMETERS[index] + suffix] = values[:, index]
    periodic_power, ratios = spectra.total - spectra.background, spectra.total / spectra.background
    columns |= {name: periodic_power @ widths for name, widths in band_weights.items()}
    return columns | {
        f"{name}_db": 10 * np.log10(1 + (ratios - 1) @ widths / widths.sum())
        for name, widths in band_weights.items()
    }


def _compute_means(
    time_series: dict[str, np.ndarray], bands: Bands, mask: np.ndarray
) -> dict[str, float]:
    """Return the summary's means over the frames in `mask`. Decibels are averaged as power ratios."""
    names = [name for name in ("exponent", "offset", "knee", *bands) if name in time_series]
    means = {name: time_series[name][mask].mean() for name in names}
    for name in bands:
        means[f"{name}_db"] = 10 * np.log10(np.mean(10 ** (time_series[f"{name}_db"][mask] / 10)))
    return means | {"exponent_sd": time_series["exponent"][mask].std()}


def _link_episodes(fit: SpectrumFit, valid: np.ndarray) -> list[np.ndarray]:
    """Return each peak's frames and tracks, as (2, length). A peak that drifts may change its track."""
    episodes = sorted(
        (start, stop, track)
        for track, present in enumerate(fit.present.T)
        for start, stop in find_runs(present & valid)
    )
    chains: list[list[np.ndarray]] = []
    open_chains: dict[
        tuple[int, int], list[np.ndarray]
    ] = {}  # by the last episode's stop and track
    for start, stop, track in episodes:
        similarities = compute_peak_similarity(
            fit.peaks[start, track, 1:], fit.peaks[start - 1, :, 1:]
        )
        keys = ((start, int(other)) for other in np.flatnonzero(similarities > MAX_SIMILARITY))
        if not (chain := next((open_chains.pop(key) for key in keys if key in open_chains), [])):
            chains.append(chain)
        chain.append(np.array([np.arange(start, stop), np.full(stop - start, track)]))
        open_chains[stop, track] = chain
    return [np.hstack(chain) for chain in chains]


def _list_peaks(
    fit: SpectrumFit, is_valid: np.ndarray, times: np.ndarray, step: float, edges: np.ndarray
) -> np.ndarray:
    """Return a row of `_PEAK_COLUMNS` for each peak, in order of onset.

    Frequency and bandwidth are weighted by height squared, because a higher peak determines them better.
    """
    rows, is_bridged = (
        [],
        create_interval_mask(
            merge_intervals(find_runs(is_valid), _MAX_GAP_SECONDS / step), len(is_valid)
        ),
    )
    for frames, tracks in _link_episodes(fit, is_bridged):
        frames, tracks = frames[is_valid[frames]], tracks[is_valid[frames]]
        if (evidence := fit.evidence[frames, tracks].sum()) >= _MIN_PEAK_EVIDENCE:
            peaks = fit.peaks[frames, tracks]
            timing = times[frames[0]] - step / 2, times[frames[-1]] - times[frames[0]] + step
            rows.append(
                [
                    *timing,
                    *np.average(peaks[:, 1:], 0, peaks[:, 0] ** 2),
                    peaks[:, 0].mean(),
                    evidence,
                ]
            )
    # A peak at an end of the range may be the flank of a feature outside it.
    inside = [row for row in rows if edges[0] < row[2] < edges[1]]
    return np.reshape(sorted(inside), (-1, len(_PEAK_COLUMNS)))
