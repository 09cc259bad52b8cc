"""The spectrum of each trial of an mne.Epochs."""

import dataclasses

import numpy as np
import pandas as pd

from jaxeeg.analysis.spectrum.bands import create_band_table, resolve_bands, warn_if_bands_filtered
from jaxeeg.analysis.spectrum.frames import plan_grid
from jaxeeg.analysis.spectrum.methods import format_method_name
from jaxeeg.analysis.spectrum.model import ModelSettings, fit_model, preprocess_for_spectrum
from jaxeeg.analysis.spectrum.options import SpectrumOptions
from jaxeeg.analysis.spectrum.power import compute_power
from jaxeeg.analysis.spectrum.result import Spectrum, SpectrumDetails, SpectrumSettings
from jaxeeg.errors import InputError, collect_warnings
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.recording import Recording, Trials, create_array_fetch
from jaxeeg.io.trials import separate_trials
from jaxeeg.preprocessing.artefacts import find_artefacts
from jaxeeg.preprocessing.intervals import compute_nanmean, compute_welch_density
from jaxeeg.preprocessing.passband import find_passbands
from jaxeeg.preprocessing.pipeline import MARKED_BAD, Preprocessed
from jaxeeg.preprocessing.quality import assess_quality

_MIN_DURATION, _LEAD_IN_DURATION = 0.5, 4.0  # seconds


def analyze_epochs(
    recording: Recording, epochs: Trials, options: SpectrumOptions, tuning: ModelSettings | None
) -> Spectrum:
    """Return the spectrum of each trial, with one tuning per channel for all trials.

    A time-reversed signal has the same spectrum. So each trial is padded at the start with its
    reflection, on which the filter converges before the trial begins.
    """
    averaged, signals, fmax = _preprocess_trials(recording, epochs, options)
    fs, (_, trial_count, length) = averaged.fs, signals.shape
    concatenated = np.pad(signals, [(0, 0), (0, 0), (1, 0)], constant_values=np.nan).reshape(
        len(signals), -1
    )
    model = fit_model(list(concatenated), averaged.channels, fs, options, tuning, trials=True)
    grid = plan_grid(
        len(signals) * trial_count, length, fs, fmax, options["time_step"] or 0.1, options["bands"]
    )
    lead_in_frames = max(
        round(min(_LEAD_IN_DURATION * fs, length) / (grid.stride * grid.pooled)), 1
    )
    lead_in = lead_in_frames * grid.stride * grid.pooled
    padded = np.pad(signals.reshape(-1, length), [(0, 0), (lead_in, 0)], "reflect")
    padded[:, lead_in - 1] = np.nan  # the waveform across the reflection point is artificial
    trial_model = model.repeat_rows(trial_count)
    padded_grid = grid._replace(frames=grid.frames + lead_in_frames)
    power, bounds, diverged, *_ = compute_power(
        list(padded),
        fs,
        trial_model,
        padded_grid,
        with_bounds=bool(options["intervals"]),
        lead_in=lead_in,
    )
    if diverged.any():
        raise InputError(
            f"{format_method_name(options['method'])} diverged on {averaged.channels[diverged.argmax() // trial_count]}"
        )

    def split_trials(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(signals), trial_count, *rows.shape[1:])[
            ..., lead_in_frames:
        ].swapaxes(0, 1)

    power, bounds = split_trials(power), {name: split_trials(rows) for name, rows in bounds.items()}
    times = averaged.seconds(grid.compute_centres(length))
    bands = create_band_table(
        power.reshape(-1, *power.shape[2:]),
        grid.freqs,
        grid.bands,
        times,
        averaged.channels * trial_count,
        bounds,
        averaged.passbands,
    )
    bands.insert(
        2, "epoch", pd.Series(np.arange(trial_count)).repeat(len(signals) * len(times)).to_numpy()
    )
    arrays = {
        "power": power,
        "freqs": grid.freqs,
        "times": times,
        "channels": np.array(averaged.channels),
        "events": epochs.events,
    }
    details: SpectrumDetails = {
        **model.details,
        "welch": np.stack([compute_welch_density(row, fs, grid.freqs) for row in concatenated]),
        "positions": get_channel_positions(averaged.recording, averaged.channels),
    }
    settings: SpectrumSettings = {
        "options": options,
        "model": model.settings,
        "bands": grid.bands,
        "event_id": epochs.event_id,
    }
    artefacts = find_artefacts(recording, averaged.channels, list(concatenated), fs)
    trial, sample_in_trial = np.divmod(
        np.round(artefacts.table["onset"] * fs).astype(int), length + 1
    )
    table = artefacts.table.assign(
        onset=averaged.seconds(np.maximum(sample_in_trial - 1, 0)), epoch=trial
    )
    averaged = dataclasses.replace(averaged, artefacts=artefacts._replace(table=table))
    return Spectrum.of(averaged, settings, {"bands": bands}, details, spectrum=arrays)


def _preprocess_trials(
    recording: Recording, epochs: Trials, options: SpectrumOptions
) -> tuple[Preprocessed, np.ndarray, float]:
    """Return the preprocessed mean over trials, the trials (channels, trials, samples), and `fmax` in Hz."""
    trial_count = len(epochs.events)
    trial_length = recording.length // trial_count
    trials = recording.load().reshape(len(recording.channels) * trial_count, trial_length)
    labels = [
        f"{channel}.{trial}"
        for channel in range(len(recording.channels))
        for trial in range(trial_count)
    ]
    trial_recording = recording.replace(
        channels=labels,
        length=trial_length,
        fetch=create_array_fetch(trials),
        offset=float(epochs.tmin),
        annotations=[],
        trials=None,
        marked_bad=[],
    )
    with collect_warnings():  # a bad trial is masked, and listed as bad
        preprocessed, fmax = preprocess_for_spectrum(trial_recording, options, _MIN_DURATION)
    signals = np.full(
        (len(recording.channels), trial_count, preprocessed.length), np.nan, np.float32
    )
    for label, signal in zip(preprocessed.channels, preprocessed.signals, strict=True):
        signals[tuple(map(int, label.split(".")))] = signal

    reasons = {
        name: "no trial has good signal"
        for name, channel_trials in zip(recording.channels, signals, strict=True)
        if np.isnan(channel_trials).all()
    }
    reasons |= dict.fromkeys(recording.marked_bad, MARKED_BAD)
    label_parts = [label.split(".") for label in preprocessed.bad["channel"]]
    bad = preprocessed.bad.assign(
        channel=[recording.channels[int(channel_index)] for channel_index, _ in label_parts],
        epoch=np.array([trial_index for _, trial_index in label_parts], int),
    )
    separated = separate_trials(recording, epochs)
    changes = {
        "passbands": find_passbands(separated, assess_quality(separated)),
        "channels": recording.channels,
        "signals": list(compute_nanmean(signals, 1)),
        "bad": bad.astype({"channel": str}),
        "skipped": {},
    }
    averaged = (
        dataclasses.replace(preprocessed, **changes).drop_channels(reasons).require_channels()
    )
    averaged = warn_if_bands_filtered(averaged, resolve_bands(fmax, options["bands"]))
    return averaged, signals[np.isin(recording.channels, averaged.channels)], fmax
