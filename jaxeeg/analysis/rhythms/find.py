"""Find each channel's rhythms."""

import dataclasses
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxeeg.analysis.phase.credible import compute_amplitude_bounds, compute_phase_margin
from jaxeeg.analysis.rhythms.options import RhythmKeywords, RhythmOptions
from jaxeeg.analysis.rhythms.periodogram import (
    MIN_FREQUENCY,
    Periodogram,
    compute_periodogram,
    remove_notches,
)
from jaxeeg.analysis.rhythms.result import (
    PLOT_FREQUENCY_STEP,
    RhythmDetails,
    Rhythms,
    RhythmSettings,
)
from jaxeeg.analysis.rhythms.search import classify_rhythms, fit_oscillators
from jaxeeg.analysis.rhythms.smoother import compute_recorded_power, smooth_oscillators
from jaxeeg.analysis.rhythms.whittle import Fit, compute_expected_periodogram, estimate_peak_errors
from jaxeeg.analysis.spectrum.bands import BANDS
from jaxeeg.analysis.spectrum.model import preprocess_for_spectrum
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.read import Source
from jaxeeg.options import keywords
from jaxeeg.preprocessing.intervals import merge_intervals
from jaxeeg.preprocessing.passband import Passband
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options
from jaxeeg.runtime.threads import map_in_parallel
from jaxeeg.spectral.aperiodic import fit_power_law

_MIN_DURATION, _EXCERPT_DURATION = 5.0, 4.0  # seconds
_MIN_FREQUENCY_COUNT, _MIN_FREQUENCY_RATIO = 10, 2.1  # in a fit; the ratio is highest over lowest
_MIN_SLOPE_FREQUENCY = 1.0  # Hz
_DEFAULT_VALUE_COUNT, _MAX_VALUE_COUNT = 5_000_000, 100_000_000  # of each array over time
_SERIES = ("amplitude_low", "amplitude", "amplitude_high", "phase", "uncertainty")
_MEASURES = "frequency bandwidth power frequency_error bandwidth_error power_error prominence"


class _ChannelFit(NamedTuple):
    data: Periodogram
    fit: Fit
    rows: np.ndarray  # of the fit's oscillators that are rhythms


@keywords
@repeatable(Rhythms)
def rhythms(source: Source, **kwargs: Unpack[RhythmKeywords]) -> Rhythms:
    """Fit damped oscillators on a 1/f background to each channel, as many as the data ask for.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Rhythms`, with a table of each frequency and bandwidth in Hz and power in µV².

    Example:
        je.rhythms("rest.edf").summary()
    """
    options = merge_options(RhythmOptions, kwargs)
    recording, sleep = open_with_stages(source, kwargs)
    preprocessed, fmax = preprocess_for_spectrum(
        recording, {"fmax": options["fmax"], "bands": None}, _MIN_DURATION
    )
    preprocessed = preprocessed.select_stages(sleep)

    def fit_row(row: int) -> _ChannelFit | str:
        passband = preprocessed.passbands[preprocessed.channels[row]]
        return _fit_channel(preprocessed.signals[row], preprocessed.fs, fmax, passband)

    rows = range(len(preprocessed.channels))
    outcomes = dict(
        zip(preprocessed.channels, map_in_parallel("Fitting", fit_row, rows), strict=True)
    )
    skip_reasons = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, str)}
    channel_fits = [outcome for outcome in outcomes.values() if isinstance(outcome, _ChannelFit)]
    preprocessed = preprocessed.drop_channels(skip_reasons).require_channels()
    notes = _describe_excluded_ranges(preprocessed.channels, channel_fits, fmax)
    preprocessed = dataclasses.replace(
        preprocessed, recording=preprocessed.recording.add_notes(*notes)
    )

    table, details = _tabulate_rhythms(
        preprocessed.channels, channel_fits, np.arange(0.5, fmax, PLOT_FREQUENCY_STEP)
    )
    series, excerpts = _compute_time_series(preprocessed, channel_fits, options["time_step"])
    settings: RhythmSettings = {"options": options}
    tables = {
        "rhythms": table,
        "background": _tabulate_backgrounds(preprocessed.channels, channel_fits),
    }
    return Rhythms.of(preprocessed, settings, tables, details | excerpts, rhythms=series)


def _fit_channel(
    signal: np.ndarray, fs: float, fmax: float, passband: Passband
) -> _ChannelFit | str:
    """Return one channel's fit, or the reason why it cannot be fitted."""
    if (data := compute_periodogram(signal, fs, fmax, passband)) is None:
        return "too few whole seconds of good signal"
    if (
        len(data.freqs) < _MIN_FREQUENCY_COUNT
        or data.freqs[-1] < _MIN_FREQUENCY_RATIO * data.freqs[0]
    ):
        if passband.contains((MIN_FREQUENCY, fmax)):
            return (
                f"too few frequencies below {fmax:g} Hz to tell a rhythm from the background; "
                f"raise {format_option_name('fmax')}"
            )
        return (
            f"filtered to {passband}, which leaves too little below {fmax:g} Hz to tell a rhythm from the "
            f"filter; {format_option_name('passband')} overrules this"
        )
    data = remove_notches(data)
    return _ChannelFit(
        data, fit := fit_oscillators(data), np.flatnonzero(classify_rhythms(fit, data))
    )


def _describe_excluded_ranges(
    names: list[str], channel_fits: list[_ChannelFit], fmax: float
) -> list[str]:
    """Return notes on the frequencies that earlier filters excluded from the fit. The report plots each
    channel's edges.
    """

    def format_channels(selected_names: list[str]) -> str:
        return "" if len(selected_names) == len(names) else f" on {format_list(selected_names, 6)}"

    spectra = {name: channel.data for name, channel in zip(names, channel_fits, strict=True)}
    fitted_ranges = {
        name: np.clip(data.passband, MIN_FREQUENCY, fmax)
        for name, data in spectra.items()
        if not data.passband.contains((MIN_FREQUENCY, fmax))
    }
    notes = []
    if fitted_ranges:
        ranges = np.array(list(fitted_ranges.values()))
        low, high = np.median(ranges, axis=0)
        edges = f"{'about ' * int(np.ptp(ranges, axis=0).any())}{low:.3g}–{high:.3g} Hz"
        notes.append(
            f"rhythms were sought only in {edges}{format_channels(list(fitted_ranges))}, "
            "which earlier filters have left"
        )
    if notched := {
        name: gaps for name, data in spectra.items() if len(gaps := data.find_notches())
    }:
        ranges = merge_intervals(np.concatenate(list(notched.values())))
        notch_list = format_list([f"{low:.3g}–{high:.3g} Hz" for low, high in ranges], 6)
        notes.append(
            f"a notch was left out of the fit{format_channels(list(notched))}: {notch_list}"
        )
    return notes


def _tabulate_backgrounds(names: list[str], channel_fits: list[_ChannelFit]) -> pd.DataFrame:
    """Return the power law closest to each aperiodic component, as in `aperiodic`: from 1 Hz, away from
    filter edges.
    """
    rows = []
    for data, fit, rhythm_rows in channel_fits:
        low, high = data.passband.get_flat_range()
        is_in_range = (data.freqs >= max(low, _MIN_SLOPE_FREQUENCY)) & (data.freqs <= high)
        log_density = np.log10(
            np.delete(compute_expected_periodogram(fit, data)[0], 1 + rhythm_rows, axis=0).sum(
                axis=0
            )[is_in_range]
        )
        rows.append(
            fit_power_law(data.freqs[is_in_range], log_density)
            if len(log_density) >= _MIN_FREQUENCY_COUNT
            else [np.nan] * 2
        )
    offsets, exponents = np.transpose(rows)
    return pd.DataFrame({"channel": names, "exponent": exponents, "offset": offsets})


def _tabulate_rhythms(
    names: list[str], channel_fits: list[_ChannelFit], freqs: np.ndarray
) -> tuple[pd.DataFrame, RhythmDetails]:
    """Return the table of rhythms, and the observed and fitted densities at `freqs`."""
    rows, curves, densities = [], [], []
    for name, (data, fit, rhythm_rows) in zip(names, channel_fits, strict=True):
        components, errors = (
            compute_expected_periodogram(fit, data)[0],
            estimate_peak_errors(fit, data),
        )
        background = components.sum(axis=0) - components[1 + rhythm_rows].sum(axis=0)
        curves.append([data.interpolate(freqs, density) for density in (data.mean, background)])
        for row in rhythm_rows:
            frequency, bandwidth_and_power = fit.peaks[row, 0], np.exp(fit.peaks[row, 1:3])
            # Rescale to the observed power, as a peak's flanks may be steeper than an oscillator's.
            power_ratio = np.average(
                data.mean / components.sum(axis=0), weights=components[1 + row]
            )
            bandwidth_and_power[1] = power_ratio * compute_recorded_power(fit, row, data.fs)
            prominence = 10 * np.log10(
                np.interp(frequency, data.freqs, 1 + components[1 + row] / background)
            )
            rows.append(
                [
                    name,
                    frequency,
                    *bandwidth_and_power,
                    errors[row, 0],
                    *bandwidth_and_power * errors[row, 1:],
                    prominence,
                ]
            )
            densities.append(data.interpolate(freqs, components[1 + row]))
    types = {"channel": str} | dict.fromkeys(_MEASURES.split(), float)
    table = pd.DataFrame(rows, columns=list(types)).astype(types)
    band_indices = np.searchsorted([high for _, high in BANDS.values()][:-1], table["frequency"])
    observed, backgrounds = np.array(curves).swapaxes(0, 1)
    return table.assign(band=np.array(list(BANDS))[band_indices]), {
        "freqs": freqs,
        "observed": observed,
        "background": backgrounds,
        "densities": np.reshape(densities, (-1, len(freqs))),
    }


def _compute_time_series(
    preprocessed: Preprocessed, channel_fits: list[_ChannelFit], time_step: float | None
) -> tuple[dict[str, np.ndarray], RhythmDetails]:
    """Return each rhythm's amplitude and phase over time, and signal excerpts for the report.

    Without `time_step` (seconds), the step grows as needed to keep the result near 100 MB.
    """
    fs, length, size = (
        preprocessed.fs,
        preprocessed.length,
        round(_EXCERPT_DURATION * preprocessed.fs),
    )
    pairs = [
        (channel_index, row)
        for channel_index, channel in enumerate(channel_fits)
        for row in channel.rows
    ]
    stride = max(
        round(min(time_step * fs, length))
        if time_step
        else -(-len(pairs) * length // _DEFAULT_VALUE_COUNT),
        1,
    )
    if len(pairs) * length / stride > _MAX_VALUE_COUNT:
        raise InputError(
            f"the result would be too large: {len(pairs) * length // stride:,} values per array, past the "
            f"limit of {_MAX_VALUE_COUNT:,}; give a longer {format_option_name('time_step')}"
        )
    times = preprocessed.seconds(np.arange(0, length if pairs else 0, stride))
    series = np.empty((len(_SERIES), len(pairs), len(times)), np.float32)
    starts = [_find_excerpt_start(signal, size) for signal in preprocessed.signals]
    waves = np.empty((len(pairs), size), np.float32)

    def smooth_rhythm(rhythm_index: int) -> None:
        channel_index, row = pairs[rhythm_index]
        means, stds = smooth_oscillators(
            preprocessed.signals[channel_index], fs, channel_fits[channel_index].fit, [row]
        )
        waves[rhythm_index] = means[starts[channel_index] :][:size].real
        amplitudes, stds = np.abs(means[::stride]), stds[::stride]
        series[:3, rhythm_index] = compute_amplitude_bounds(amplitudes, stds)
        series[3:, rhythm_index] = np.angle(means[::stride]), compute_phase_margin(amplitudes, stds)

    map_in_parallel("Following the rhythms", smooth_rhythm, range(len(pairs)))
    excerpts = [
        signal[start:][:size] for signal, start in zip(preprocessed.signals, starts, strict=True)
    ]
    return dict(zip(_SERIES, series, strict=True)) | {"times": times}, {
        "waves": waves,
        "excerpts": np.array(excerpts),
        "excerpt_starts": preprocessed.seconds(np.array(starts)),
    }


def _find_excerpt_start(signal: np.ndarray, size: int) -> int:
    """Return the start of the `size`-sample segment of median power, among those with the most valid samples."""
    segments = signal[: len(signal) // size * size].reshape(-1, size)
    counts = np.isfinite(segments).sum(axis=1)
    most_complete = np.flatnonzero(counts == counts.max())
    return int(
        most_complete[
            np.argsort(np.nansum(segments[most_complete] ** 2, axis=1))[len(most_complete) // 2]
        ]
        * size
    )
