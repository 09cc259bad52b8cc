"""Detection of slow waves by their duration and amplitude."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.bursts import (
    create_burst_table,
    detect_bursts,
    preprocess_for_rhythm,
)
from jaxeeg.analysis.detection.tables import assign_stages, create_event_table
from jaxeeg.analysis.slow_waves.cycles import MEASURES, find_cycles
from jaxeeg.analysis.slow_waves.options import DEFAULT_AMPLITUDES, SlowWaveKeywords, SlowWaveOptions
from jaxeeg.analysis.slow_waves.result import LABEL, SlowWaves, SlowWaveSettings
from jaxeeg.analysis.spindles.coupling import compute_slow_phases
from jaxeeg.analysis.spindles.presets import PRESETS, load_default_detector
from jaxeeg.errors import InputError, collect_warnings, format_option_name
from jaxeeg.io.read import Source
from jaxeeg.io.recording import MICROVOLTS, Recording
from jaxeeg.options import keywords, validate_interval
from jaxeeg.preprocessing.high_pass import get_stated_high_pass, is_slow_band_attenuated
from jaxeeg.preprocessing.pipeline import Preprocessed, format_reasons, preprocess
from jaxeeg.preprocessing.sleep import get_stages_at, select_nrem_labels
from jaxeeg.preprocessing.staging import open_with_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options
from jaxeeg.runtime.threads import map_in_parallel

_RATE = 50.0  # Hz, so that the report shows the spindles on the waves
_DRIFT_WINDOW = 30.0  # seconds: the default window would remove part of the band
_MAX_CUTOFF_RATIO = (
    1.2  # of the band's lower edge; the criteria are for the AASM's 0.3 Hz high-pass
)
_BAND_LIMITS = 0.1, 8.0  # Hz


@keywords
@repeatable(SlowWaves)
def detect_slow_waves(source: Source, **given: Unpack[SlowWaveKeywords]) -> SlowWaves:
    """Find slow waves on each EEG channel: a negative half-wave, and then a positive one.

    Args:
        source: A path, an MNE Raw, or an array (channels, time) in µV with `fs=`.

    Returns:
        `Events`, each with its `trough` in seconds, its `amplitude` from trough to crest in µV, and its
        `slope` from the trough up to zero in µV/s.

    Example:
        eeg = je.simulate.sleep_eeg(jax.random.key(0)).signal
        je.detect_slow_waves(eeg, fs=200, percentile=75).table
    """
    options = merge_options(SlowWaveOptions, given)
    recording, sleep = open_with_stages(source, given)
    criteria = _resolve_criteria(dict(options), recording)
    preprocessed = preprocess(
        recording, _RATE, 2 * criteria["band"][1], drift_seconds=_DRIFT_WINDOW
    )
    preprocessed = _exclude_filtered_channels(preprocessed, criteria).select_stages(sleep)

    def find_in_channel(row: int) -> tuple[pd.DataFrame, float]:
        return _find_waves(preprocessed, row, criteria)

    channel_waves = map_in_parallel(
        "Finding slow waves", find_in_channel, range(len(preprocessed.channels))
    )
    rows = [
        [onset, end - onset, LABEL, name, *measures]
        for name, (waves, _) in zip(preprocessed.channels, channel_waves, strict=True)
        for onset, end, *measures in waves[["onset", "end", *MEASURES]].to_numpy()
    ]
    limits = {
        name: limit for name, (_, limit) in zip(preprocessed.channels, channel_waves, strict=True)
    }
    settings: SlowWaveSettings = {"options": options, "limits": limits}
    table = create_event_table(rows, MEASURES)
    extra_tables = (
        {"spindles": _find_spindles(preprocessed)} if options["coupling"] and channel_waves else {}
    )
    return SlowWaves._from_events(preprocessed, settings, table, {}, **extra_tables)


def _resolve_criteria(options: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """Return the validated criteria. With a percentile, only the amplitude limits that were given apply."""
    if options["percentile"] is None:
        if recording.unit != MICROVOLTS:
            raise InputError(
                f"the criteria are in µV, but {recording.name} is in {recording.unit}; give "
                f"{format_option_name('percentile', 75)} for relative ones, or {format_option_name('unit')}"
            )
        options |= {
            name: default for name, default in DEFAULT_AMPLITUDES.items() if options[name] is None
        }
    if (options["threshold"] or 0) >= (options["largest"] or np.inf):
        raise InputError(
            f"{format_option_name('threshold')} must lie below {format_option_name('largest', options['largest'])}"
        )
    ranges = {
        name: validate_interval(name, options[name] or (0, np.inf), 0)
        for name in ("trough", "crest", "down", "up")
    }
    return options | ranges | {"band": validate_interval("band", options["band"], *_BAND_LIMITS)}


def _exclude_filtered_channels(
    preprocessed: Preprocessed, criteria: dict[str, Any]
) -> Preprocessed:
    """Skip the channels whose high-pass has shrunk the waves, and refuse if that leaves none.

    A header gives no filter's order, so the filter cannot be inverted. A percentile is relative, and
    needs only the upper part of the band.
    """
    low, high = criteria["band"]
    is_absolute, causes = criteria["percentile"] is None, {}
    checks_spectrum = (
        is_absolute and low < 0.5 and not preprocessed.recording.read_with.get("passband")
    )
    for name, signal in zip(preprocessed.channels, preprocessed.signals, strict=True):
        cutoff = get_stated_high_pass(preprocessed, name)
        if is_absolute and cutoff > _MAX_CUTOFF_RATIO * low:
            causes[name] = f"a high-pass filter at {cutoff:.3g} Hz"
        elif checks_spectrum and is_slow_band_attenuated(signal, preprocessed.fs):
            causes[name] = "its spectrum shows a high-pass filter at 0.5 Hz or above, which"
    hint = (
        f"shrinks waves of {low:g}–{high:g} Hz, so that the criteria in µV miss many; use the "
        f"unfiltered recording or {format_option_name('percentile', 75)}, "
        f"or give {format_option_name('passband')} if there "
        "was no such filter"
    )
    remaining = preprocessed.drop_channels(
        {name: f"{cause} {hint}" for name, cause in causes.items()}
    )
    remaining = remaining.require_band((max(0.7 * high, low), high), "a slow wave")
    if preprocessed.channels:
        remaining.require_channels()
    return remaining.warn_if_band_filtered(
        (2 * low, high), "which makes slow waves smaller, and so fewer"
    )


def _find_waves(
    preprocessed: Preprocessed, row: int, criteria: dict[str, Any]
) -> tuple[pd.DataFrame, float]:
    """Return one channel's slow waves, and their amplitude threshold."""
    cycles = find_cycles(preprocessed.signals[row], preprocessed.fs, criteria["band"])
    cycles[["onset", "middle", "end", "trough", "crest"]] += preprocessed.seconds(0)
    down, up = cycles["middle"] - cycles["onset"], cycles["end"] - cycles["middle"]
    cycles = cycles[down.between(*criteria["down"]) & up.between(*criteria["up"])]
    limit, amplitudes = criteria["threshold"] or 0.0, cycles["amplitude"]
    if criteria["percentile"] is not None and len(cycles):
        reference_amplitudes = amplitudes
        if (hypnogram := preprocessed.sleep.hypnogram) is not None:
            labels = select_nrem_labels(hypnogram["stage"].unique())
            is_nrem = np.isin(get_stages_at(hypnogram, cycles["onset"].to_numpy()), labels)
            reference_amplitudes = amplitudes[is_nrem] if is_nrem.any() else amplitudes
        limit = max(limit, float(np.percentile(reference_amplitudes, criteria["percentile"])))
    meets_criteria = cycles["depth"].between(*criteria["trough"]) & (
        amplitudes - cycles["depth"]
    ).between(*criteria["crest"])
    return cycles[meets_criteria & amplitudes.between(limit, criteria["largest"] or np.inf)], limit


def _find_spindles(preprocessed: Preprocessed) -> pd.DataFrame:
    """Return the spindles that `detect_spindles` finds, with their slow phase in these signals."""
    rhythm, detector = PRESETS["human"].rhythm, load_default_detector()
    with collect_warnings():
        spindle_input = preprocess_for_rhythm(preprocessed.recording, rhythm).select_stages(
            preprocessed.sleep
        )
    if skipped := {
        name: spindle_input.skipped[name]
        for name in preprocessed.channels
        if name in spindle_input.skipped
    }:
        raise InputError(
            f"{format_option_name('coupling')} cannot find spindles on {format_reasons(skipped)}"
        )
    table = assign_stages(
        create_burst_table(
            spindle_input,
            detect_bursts(spindle_input, rhythm, detector, detector.threshold),
            rhythm,
        ),
        spindle_input,
    )
    table = table[table["channel"].isin(preprocessed.channels)].reset_index(drop=True)
    return table.assign(
        slow_phase=compute_slow_phases(preprocessed, table["channel"], table["peak"])
    )
