"""The phase of a band in each channel of a recording."""

from typing import NamedTuple, Unpack

import numpy as np
from scipy import signal as dsp

from jaxeeg.analysis.phase.band import Band
from jaxeeg.analysis.phase.causal import CausalPhase
from jaxeeg.analysis.phase.credible import compute_phase_margin
from jaxeeg.analysis.phase.options import CALIBRATION, CausalOptions, PhaseKeywords
from jaxeeg.analysis.rhythms.search import fit_oscillators
from jaxeeg.analysis.rhythms.smoother import smooth_oscillators
from jaxeeg.analysis.rhythms.whittle import compute_periodogram
from jaxeeg.analysis.spectrum.model import compute_model_rate
from jaxeeg.analysis.spectrum.options import DEFAULT_FMAX
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.read import Source
from jaxeeg.io.recording import MAX_LOADED_VALUES, Recording
from jaxeeg.options import Span, keywords, select_options
from jaxeeg.preprocessing.causal import OFFLINE_CHUNK, create_cleaner, design_live_filter
from jaxeeg.preprocessing.passband import find_passbands
from jaxeeg.preprocessing.pipeline import MARKED_BAD, format_reasons, preprocess
from jaxeeg.preprocessing.quality import assess_quality, mask_bad_annotations
from jaxeeg.preprocessing.resampling import PASSBAND, compute_rate_ratio
from jaxeeg.results.settings import merge_options, open_with_options
from jaxeeg.runtime.context import apply_jax_settings, report_progress
from jaxeeg.runtime.threads import map_in_parallel


class Phase(NamedTuple):
    """The arrays are (channels, samples) at the input's rate, with NaN where the signal is bad.

    Attributes:
        phase: In radians: 0 at a peak, and ±π at a trough.
        amplitude: In µV.
        uncertainty: The half-width of the phase's 90% interval, in radians.
        times: Of the samples, in seconds from the start of the file.
        channels: Their names.
    """

    phase: np.ndarray
    amplitude: np.ndarray
    uncertainty: np.ndarray
    times: np.ndarray
    channels: list[str]


@keywords
def phase(
    source: Source, band: Span = (8, 12), causal: bool = False, **kwargs: Unpack[PhaseKeywords]
) -> Phase:
    """The phase and amplitude of a band, and how sure that phase is.

    Smoothed, they are those of the analytic signal after a band-pass without delay. The uncertainty is
    then about the rhythm in the band, apart from the background. A causal phase foresees the smoothed
    one from the samples so far, as a stream does, and its uncertainty is about that.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.
        band: The low and high edge in Hz. Centre it on the person's peak.
        causal: Let no later sample change an earlier phase.

    Returns:
        A `Phase`, whose arrays are (channels, samples), in radians and µV.

    Example:
        eeg = je.simulate.resting_eeg(jax.random.key(0)).signal
        je.phase(eeg, (8, 12), fs=160).phase
    """
    options, recording = merge_options(CausalOptions, kwargs), open_with_options(source, kwargs)
    if not causal and select_options(CausalOptions, kwargs):
        raise InputError(
            f"{format_option_name('calibration')} and {format_option_name('ahead')} are for causal=True"
        )
    valid_band, shape = (
        Band.from_edges(band, recording.fs),
        (3, len(recording.channels), recording.length),
    )
    if np.prod(shape) > MAX_LOADED_VALUES:
        raise InputError(
            f"the phase of {recording.name} is too large to hold: {np.prod(shape):,} values, past the limit of "
            f"{MAX_LOADED_VALUES:,}; give {format_option_name('channels')}, "
            f"{format_option_name('start')} or {format_option_name('stop')}"
        )
    values = np.full(shape, np.nan, np.float32)
    if causal:
        with apply_jax_settings():
            _fill_causal_phase(
                values,
                recording,
                valid_band,
                options["calibration"] or CALIBRATION,
                options["ahead"] or 0,
            )
    else:
        _fill_smoothed_phase(values, recording, valid_band)
    times = recording.offset + np.arange(recording.length) / recording.fs
    return Phase(values[0], values[1], values[2], times, recording.channels)


def _fill_causal_phase(
    values: np.ndarray, recording: Recording, band: Band, calibration: float, ahead: float
) -> None:
    """Write the causal phase, amplitude and uncertainty into `values` (3, channels, samples)."""
    sections, channel_count = (
        design_live_filter(band.fs, protected_band=band[:2]),
        len(recording.channels),
    )
    signal_cleaner = create_cleaner(sections, band.fs, channel_count, [OFFLINE_CHUNK])
    estimator, source = (
        CausalPhase(band, sections, channel_count, calibration, [ahead], [OFFLINE_CHUNK]),
        mask_bad_annotations(recording, True),
    )
    for start in range(0, recording.length, OFFLINE_CHUNK):
        report_progress("Following the phase", start / recording.length)
        stop = min(start + OFFLINE_CHUNK, recording.length)
        analytic, stds = (
            array[..., 0]
            for array in estimator.push(*signal_cleaner.push(source.fetch(start, stop)))
        )
        values[..., start:stop] = (
            np.angle(analytic),
            np.abs(analytic),
            compute_phase_margin(np.abs(analytic), stds),
        )
    skipped = {
        name: "filtered to outside the band"
        for name, passband in find_passbands(recording, assess_quality(recording)).items()
        if not passband.contains(_get_central_range(band))
    } | dict.fromkeys(recording.marked_bad, MARKED_BAD)
    is_skipped = np.isin(recording.channels, list(skipped))
    values[:, is_skipped] = np.nan
    if skipped:
        warn(f"skipped {format_reasons(skipped)}")
    uncalibrated_rows = np.flatnonzero(~estimator.state["calibrated"] & ~is_skipped)
    if uncalibrated_names := [recording.channels[row] for row in uncalibrated_rows]:
        warn(
            f"{format_list(uncalibrated_names)} had no {calibration:g} s of mostly good signal to calibrate on, so the "
            f"phase is that for a usual spectrum; try a shorter {format_option_name('calibration')}"
        )


def _get_central_range(band: Band) -> Span:
    """Return the central quarter of `band`, which a passband must contain. Filtering to the band itself is
    thus allowed.
    """
    return band.centre - (band.high - band.low) / 8, band.centre + (band.high - band.low) / 8


def _fill_smoothed_phase(values: np.ndarray, recording: Recording, band: Band) -> None:
    """Write the smoothed phase, amplitude and uncertainty into `values` (3, channels, samples).

    They are computed at a lower rate. The analytic signal is shifted to baseband, where it varies
    slowly, for upsampling.
    """
    requested_rate = compute_model_rate(max(DEFAULT_FMAX, band.high + 2 / band.seconds + 2))
    preprocessed = preprocess(recording, requested_rate, band.high, 2 * band.seconds)
    preprocessed = preprocessed.require_band(
        _get_central_range(band), "the band's phase"
    ).require_channels()
    fs, ratio = preprocessed.fs, compute_rate_ratio(recording.fs, requested_rate)
    resampled_band, positions = band._replace(fs=fs), np.arange(recording.length) * float(ratio)
    nearest = np.minimum(np.round(positions).astype(int), preprocessed.length - 1)

    def fill_channel(row: int) -> None:
        signal, phase_step = preprocessed.signals[row], 2 * np.pi * band.centre / fs
        baseband = resampled_band.compute_analytic_signal(signal) * np.exp(
            -1j * phase_step * np.arange(len(signal))
        )
        upsampled = dsp.resample_poly(baseband, ratio.denominator, ratio.numerator)
        analytic = np.resize(upsampled, recording.length) * np.exp(1j * phase_step * positions)
        outputs = (
            np.angle(analytic),
            np.abs(analytic),
            _estimate_phase_margins(signal, resampled_band)[nearest],
        )
        channel_values = values[:, recording.channels.index(preprocessed.channels[row])]
        channel_values[:] = outputs
        channel_values[:, np.isnan(signal[nearest])] = np.nan

    map_in_parallel("Following the phase", fill_channel, range(len(preprocessed.channels)))


def _estimate_phase_margins(signal: np.ndarray, band: Band) -> np.ndarray:
    """Return the phase interval's half-width at each sample. Without an oscillator in `band`, it is that
    of a uniform phase.
    """
    if (data := compute_periodogram(signal, band.fs, PASSBAND * band.fs)) is None:
        return np.full(len(signal), np.nan)
    fit = fit_oscillators(data)
    rows_in_band = np.flatnonzero((fit.peaks[:, 0] >= band.low) & (fit.peaks[:, 0] <= band.high))
    means, stds = smooth_oscillators(
        signal, band.fs, fit, list(rows_in_band), band.compute_response
    )
    return compute_phase_margin(np.abs(means), stds)
