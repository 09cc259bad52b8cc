"""Loading of a recording for the analyses, with any requested re-referencing and artefact removal."""

import contextlib
import functools
import os
from collections.abc import Sequence
from typing import Unpack, cast

import mne
import numpy as np

from jaxeeg.errors import InputError, collect_warnings, format_option_name, warn
from jaxeeg.io.channels.names import format_list, is_scalp
from jaxeeg.io.mne_raw import convert_to_raw
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source, open_file, require_continuous
from jaxeeg.io.recording import CSD, UNCALIBRATED, Recording, create_array_fetch
from jaxeeg.io.trials import convert_to_epochs, separate_trials
from jaxeeg.options import keywords, select_options
from jaxeeg.preprocessing.artefacts import annotate_high_amplitude
from jaxeeg.preprocessing.bridged_electrodes import find_bridged_pairs
from jaxeeg.preprocessing.electrodes import detect_bad_channels, format_bad_channel_hint
from jaxeeg.preprocessing.montage import EXCLUDED, Montage, plan_montage
from jaxeeg.preprocessing.pipeline import format_reasons
from jaxeeg.preprocessing.quality import mask_bad_annotations
from jaxeeg.preprocessing.recording_reference import find_recording_reference
from jaxeeg.preprocessing.reference import apply_montage


@keywords
def read(
    path: str | os.PathLike[str], **reading: Unpack[Reading]
) -> mne.io.BaseRaw | mne.BaseEpochs:
    """Read a recording's EEG channels into memory, in volts, with NaN for missing samples.

    It gives a Raw, or Epochs for a file of trials. What `reject` finds is annotated `BAD_loud`.

    Args:
        path: A file in one of the formats of docs/formats.md.

    Returns:
        An `mne.io.Raw`, or `mne.Epochs`.

    Example:
        raw = je.read("rest.edf", channels="O2", stop=30)
    """
    recording = open_any(path, **reading)
    # In info["bads"] they would be skipped, where a path's are analysed and named.
    if recording.faulty:
        warn(f"bad channels: {format_reasons(recording.faulty)}; {format_bad_channel_hint()}")
    return (
        convert_to_epochs(recording, recording.trials)
        if recording.trials
        else convert_to_raw(recording)
    )


def open_recording(source: Source, **reading: Unpack[Reading]) -> Recording:
    """Call `open_any` for an analysis that needs a continuous signal."""
    return require_continuous(open_any(source, **reading))


def open_any(source: Source, **reading: Unpack[Reading]) -> Recording:
    """Open a path, a Raw, Epochs or an array as a `Recording`, loading no more than the format requires."""
    if isinstance(source, Recording):
        return source

    if (band := reading.get("passband")) and not 0 <= band[0] < band[1]:
        raise InputError(
            f"{format_option_name('passband')} must rise from 0 or more, not {band[0]:g}:{band[1]:g}"
        )

    @functools.cache
    def open_all_eeg() -> Recording:
        return open_file(source, **reading | Reading(channels=None))

    def open_channels(channels: Sequence[str] | None) -> Recording:
        return (
            open_all_eeg()
            if channels is None
            else open_file(source, **reading | Reading(channels=channels))
        )

    recording, montage = plan_montage(open_channels, reading, detect_bad_channels)
    all_eeg = recording
    if montage or (reading.get("channels") and recording.left_out):
        with contextlib.suppress(InputError), collect_warnings():
            all_eeg = open_all_eeg()
            all_eeg = (
                all_eeg.replace(faulty=montage.faulty) if montage else detect_bad_channels(all_eeg)
            )
    if montage:
        reference = find_recording_reference(recording, all_eeg)
        montage = montage._replace(recording_reference=reference)
    else:
        recording = _copy_faults(recording, all_eeg)
    recording = _warn_of_bridges(recording, all_eeg)
    for message in recording.warnings:
        warn(message)
    if recording.trials and (montage or reading.get("reject") is not None):
        recording = _clean_trials(recording, montage, reading)
    else:
        recording = _apply_cleaning(recording, montage, reading)
    return recording.replace(read_with=cast(Reading, select_options(Reading, reading)))


def _copy_faults(recording: Recording, all_eeg: Recording) -> Recording:
    """Copy the faults from `all_eeg`, so that they do not depend on which channels were requested."""
    faults = (
        (name, (all_eeg if name in all_eeg.channels else recording).faulty.get(name))
        for name in recording.channels
    )
    return recording.replace(faulty={name: fault for name, fault in faults if fault})


def _warn_of_bridges(recording: Recording, all_eeg: Recording) -> Recording:
    """Name the bridged pairs that include a channel in use. Their signal is valid, so they stay."""
    excluded = {name for name, reason in recording.left_out.items() if reason == EXCLUDED}
    pairs = [
        " with ".join(pair)
        for pair in find_bridged_pairs(all_eeg)
        if set(pair) & set(recording.channels) and not set(pair) & excluded
    ]
    if not pairs:
        return recording
    return recording.add_warnings(
        f"bridged electrodes, which record the same signal: {format_list(pairs)}; their difference "
        "and their connectivity are not the brain's"
    )


def _apply_cleaning(recording: Recording, montage: Montage | None, reading: Reading) -> Recording:
    if montage:
        recording = apply_montage(recording, montage, bool(reading.get("channels")))
        if reading.get("channels"):  # a channel that is requested by name is always used
            recording = recording.replace(marked_bad=[])
    if montage and montage.eyes:
        from jaxeeg.preprocessing.eog import remove_eye_activity

        scalp = [is_scalp(terms[0]) for terms in montage.eyes.values()]
        recording = remove_eye_activity(recording, len(montage.eyes), scalp)
    if (limit := reading.get("reject")) is None:
        return recording
    if not limit > 0:
        raise InputError(f"{format_option_name('reject')} must be above 0, not {limit:g}")
    if recording.unit == UNCALIBRATED:
        raise InputError(
            f"{format_option_name('reject')} is in µV, but this recording's unit is not known; "
            f"give {format_option_name('unit')}"
        )
    if recording.unit == CSD:
        recording = recording.add_notes(
            f"{format_option_name('reject')} is in {CSD}, as the signal is a Laplacian"
        )
    return annotate_high_amplitude(recording, limit)


def _clean_trials(recording: Recording, montage: Montage | None, reading: Reading) -> Recording:
    """Clean a recording of trials. Epochs have no annotations, so their bad intervals become NaN."""
    assert recording.trials
    count, separated = len(recording.trials.events), separate_trials(recording, recording.trials)
    length = recording.length // count
    cleaned = mask_bad_annotations(_apply_cleaning(separated, montage, reading))
    starts = np.linspace(0, separated.length - length, count).round().astype(int)
    values = cleaned.load()[:, (starts[:, None] + np.arange(length)).ravel()]
    return cleaned.replace(
        length=recording.length,
        fetch=create_array_fetch(values),
        annotations=[],
        trials=recording.trials,
    )
