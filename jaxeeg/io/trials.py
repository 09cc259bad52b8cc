"""Conversion between MNE's Epochs and a recording of concatenated trials."""

import mne
import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.mne_raw import convert_from_raw, convert_to_raw
from jaxeeg.io.recording import Annotation, Recording, Request, Trials

_TRIAL_GAP_SECONDS = 2.0  # of missing samples between trials, so that no filter spans two


def convert_from_epochs(
    epochs: mne.BaseEpochs, request: Request, name: str, stored_microvolts: float = 1e6
) -> Recording:
    epochs = epochs if epochs.preload else epochs.copy().load_data()
    if not len(epochs):
        raise InputError("there are no epochs: all were dropped")
    concatenated = mne.io.RawArray(
        np.hstack(epochs.get_data(copy=False)), epochs.info, verbose="error"
    )
    event_id = {
        label: code for label, code in epochs.event_id.items() if code in epochs.events[:, 2]
    }
    trials = Trials(float(epochs.tmin), epochs.events, event_id)
    recording = convert_from_raw(concatenated, request, name, stored_microvolts).replace(
        annotations=[], trials=trials
    )
    if empty_conditions := [label for label in epochs.event_id if label not in event_id]:
        return recording.add_warnings(
            f"no trial of {format_list(empty_conditions)} is left in {name}"
        )
    return recording


def convert_to_epochs(recording: Recording, trials: Trials) -> mne.EpochsArray:
    raw = convert_to_raw(recording.replace(annotations=[]))
    data = raw.get_data().reshape(len(recording.channels), len(trials.events), -1).swapaxes(0, 1)
    return mne.EpochsArray(
        data, raw.info, trials.events, trials.tmin, trials.event_id, proj=False, verbose="error"
    )


def separate_trials(recording: Recording, trials: Trials, multiple: int = 1) -> Recording:
    """Return a continuous recording with gaps between the trials, and each trial's event as an annotation.

    Each trial starts at a sample index that is divisible by `multiple`.
    """
    count, gap = len(trials.events), round(_TRIAL_GAP_SECONDS * recording.fs)
    length, names = (
        recording.length // count,
        {code: name for name, code in trials.event_id.items()},
    )
    gap += -(length + gap) % multiple
    annotations = [
        Annotation(
            trial_index * (length + gap) / recording.fs - trials.tmin,
            0.0,
            names.get(code, str(code)),
        )
        for trial_index, code in enumerate(trials.events[:, 2].tolist())
    ]
    separated = recording.insert_gaps(np.arange(1, count) * length, np.full(count - 1, gap))
    return separated.replace(
        annotations=annotations,
        trials=None,
        design=tuple({annotation.text for annotation in annotations}),
    )
