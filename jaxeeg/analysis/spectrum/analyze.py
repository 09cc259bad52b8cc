"""The self-tuned time-varying spectrum of a recording."""

from collections.abc import Mapping
from functools import partial
from typing import Unpack, cast

import numpy as np

from jaxeeg.analysis.spectrum.bands import create_band_table, resolve_bands, warn_if_bands_filtered
from jaxeeg.analysis.spectrum.epochs import analyze_epochs
from jaxeeg.analysis.spectrum.frames import plan_grid
from jaxeeg.analysis.spectrum.methods import format_method_name
from jaxeeg.analysis.spectrum.model import (
    ModelledSettings,
    RowFilters,
    TuningDetails,
    fit_model,
    preprocess_for_spectrum,
    resolve_options,
)
from jaxeeg.analysis.spectrum.options import DEFAULT_FMAX, AnalyzeKeywords, SpectrumOptions
from jaxeeg.analysis.spectrum.power import compute_power
from jaxeeg.analysis.spectrum.result import Spectrum, SpectrumDetails
from jaxeeg.analysis.spectrum.stationarity import compute_long_mean_weights
from jaxeeg.analysis.spectrum.tuning import SpectrumTuning
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.options import ByStage
from jaxeeg.io.read import Source
from jaxeeg.options import keywords, select_options
from jaxeeg.preprocessing.intervals import compute_welch_density
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.staging import load_sleep_stages
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import load_settings, open_with_options
from jaxeeg.runtime.threads import map_in_parallel


@keywords
@repeatable(Spectrum, SpectrumTuning)
def analyze(source: Source, **kwargs: Unpack[AnalyzeKeywords]) -> Spectrum:
    """Condition, tune and smooth each EEG channel, and give its power over frequency and time.

    Args:
        source: A path, an MNE Raw or Epochs, or an array (channels, time) in µV with `fs=`.

    Returns:
        A `Spectrum`. Its `power` is (channels, freqs, times) in µV²/Hz, with a first axis of trials for
        Epochs.

    Example:
        eeg = je.simulate.resting_eeg(jax.random.key(0)).signal
        result = je.analyze(eeg, fs=160)
        alpha = result.band_power(7, 13)
    """
    stored: ModelledSettings = load_settings(kwargs.get("settings"), Spectrum, SpectrumTuning)
    options, tuning = resolve_options(stored, kwargs)
    recording = open_with_options(source, kwargs, trials=True)
    if recording.trials and select_options(ByStage, kwargs):
        raise InputError(
            f"{format_option_name('hypnogram')} and {format_option_name('stages')} need a "
            f"continuous recording, but the source is Epochs"
        )
    if recording.trials:
        return analyze_epochs(recording, recording.trials, options, tuning)
    if options["time_step"]:  # check the result's size before any work
        frame_count = round(recording.duration / options["time_step"])
        plan_grid(len(recording.channels), frame_count, 1e3, options["fmax"] or DEFAULT_FMAX, 1e-3)
    recording, sleep = load_sleep_stages(recording, source, kwargs)
    preprocessed, fmax = preprocess_for_spectrum(recording, options)
    preprocessed = preprocessed.select_stages(sleep).require_channels()
    preprocessed = warn_if_bands_filtered(preprocessed, resolve_bands(fmax, options["bands"]))
    fs = preprocessed.fs

    model = fit_model(preprocessed.signals, preprocessed.channels, fs, options, tuning)
    grid = plan_grid(
        len(preprocessed.channels),
        preprocessed.length,
        fs,
        fmax,
        options["time_step"],
        options["bands"],
    )
    # A pooled frame may span several stages, so their means are taken before pooling.
    stage_masks = []
    if sleep.hypnogram is not None and grid.pooled > 1:
        frame_times = preprocessed.seconds(np.arange(0, preprocessed.length, grid.stride))
        stage_masks = list(sleep.compute_masks(frame_times).values())
    long_mean_weights = np.zeros((len(preprocessed.channels), len(grid.freqs)), np.float32)
    if not options["time_resolution"]:
        compute_weights = partial(compute_long_mean_weights, fs=fs, freqs=grid.freqs)
        # For a whole night, each thread would keep 100 MB of temporaries.
        if preprocessed.length > 2**19:
            long_mean_weights[:] = list(map(compute_weights, preprocessed.signals))
        else:
            long_mean_weights[:] = map_in_parallel(
                "Finding what is steady", compute_weights, preprocessed.signals
            )
    power, bounds, diverged, stage_means, valid_fractions = compute_power(
        preprocessed.signals,
        fs,
        model,
        grid,
        with_bounds=bool(options["intervals"]),
        groups=stage_masks,
        long_mean_weights=long_mean_weights,
    )
    if diverged.any():
        preprocessed = drop_diverged_channels(preprocessed, diverged, model, options)
        power, bounds = power[~diverged], _select_rows(bounds, ~diverged)
        model = model._replace(details=cast(TuningDetails, _select_rows(model.details, ~diverged)))

    times = preprocessed.seconds(grid.compute_centres(preprocessed.length))
    details: SpectrumDetails = {
        **model.details,
        "steady": long_mean_weights[~diverged],
        "welch": np.stack(
            [compute_welch_density(signal, fs, grid.freqs) for signal in preprocessed.signals]
        ),
        "positions": get_channel_positions(recording, preprocessed.channels),
    }
    if stage_masks:
        details["stage_spectra"], details["stage_good"] = (
            stage_means[~diverged],
            valid_fractions[~diverged],
        )
        details["stage_shares"] = np.mean(stage_masks, axis=1)
    settings: ModelledSettings = {"options": options, "model": model.settings, "bands": grid.bands}
    bands = create_band_table(
        power, grid.freqs, grid.bands, times, preprocessed.channels, bounds, preprocessed.passbands
    )
    arrays = {
        "power": power,
        "freqs": grid.freqs,
        "times": times,
        "channels": np.array(preprocessed.channels),
    }
    return Spectrum.of(preprocessed, settings, {"bands": bands}, details, spectrum=arrays)


def _select_rows(arrays: Mapping[str, object], mask: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.asarray(rows)[mask] for name, rows in arrays.items()}


def drop_diverged_channels(
    preprocessed: Preprocessed, diverged: np.ndarray, model: RowFilters, options: SpectrumOptions
) -> Preprocessed:
    """Drop the channels whose filter diverged. Raise `InputError` if all did, or if the caller set `step_size`.

    For LMS and NLMS, the message suggests a stable step size.
    """
    rows = np.flatnonzero(diverged)
    hint = f"try a lower {format_option_name('order')} or a longer {format_option_name('time_resolution')}"
    if not model.settings["field"]:
        hint = "it runs as it is, on the signal in µV"
    if model.settings["field"] == "step_size":
        peak_power = max(np.nanpercentile(preprocessed.signals[row] ** 2, 99) for row in rows)
        stable_step = 0.5 / model.filter.size / (peak_power if options["method"] == "lms" else 1)
        hint = f"{format_option_name('step_size', float(f'{stable_step:.1g}'))} would do"
    names = [preprocessed.channels[row] for row in rows]
    if diverged.all() or options["step_size"]:
        raise InputError(f"{format_method_name(options['method'])} diverged on {names[0]}; {hint}")
    return preprocessed.drop_channels(dict.fromkeys(names, f"the filter diverged; {hint}"))
