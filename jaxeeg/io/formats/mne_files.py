"""Formats that MNE reads, with the checks that its readers omit."""

import re
import warnings
from pathlib import Path

import mne
import numpy as np

from jaxeeg.io.channels import passbands
from jaxeeg.io.mne_raw import convert_from_raw, translate_reader_errors
from jaxeeg.io.recording import Recording, Request, check_size
from jaxeeg.io.trials import convert_from_epochs

_STORED_IN_MICROVOLTS = (".set", ".cnt", ".mff")


def read_with_mne(path: Path, request: Request) -> Recording:
    """Read any format that `mne.io.read_raw` supports, or an epochs file of MNE or EEGLAB."""
    stored_microvolts = 1.0 if path.suffix.lower() in _STORED_IN_MICROVOLTS else 1e6
    with translate_reader_errors(path.name) as caught:
        raw, notes = _open_with_mne(path)
        if isinstance(raw, mne.BaseEpochs):
            return convert_from_epochs(raw, request, path.name, stored_microvolts)
        check_size(path.name, len(raw.ch_names), raw.n_times / raw.info["sfreq"])
        readable_count = _count_readable_samples(raw)
    recording = convert_from_raw(raw, request, path.name, stored_microvolts).add_notes(*notes)
    if path.suffix.lower() in (".vhdr", ".ahdr"):
        recording = _apply_recorder_passbands(recording, path, raw.ch_names)
    truncation_reasons = [
        str(item.message) for item in caught if "Invalid tag" in str(item.message)
    ]
    if path.suffix.lower() == ".vhdr" and _is_brainvision_truncated(raw, caught):
        truncation_reasons = ["its markers or size show that the data file is cut off"]
    if readable_count < raw.n_times:
        truncation_reasons = [f"its header claims {recording.duration:g} s"]
        recording = recording.replace(length=readable_count)
    if truncation_reasons:
        recording = recording.add_warnings(
            f"{path.name} is cut off ({truncation_reasons[0]}); the {recording.duration:g} s that are whole are read"
        )
    return recording


def _apply_recorder_passbands(recording: Recording, header: Path, labels: list[str]) -> Recording:
    """Set the passbands from a BrainVision header.

    MNE keeps one filter for all channels, and drops the amplifier's if there is also a software filter.
    """
    bands = passbands.parse_brainvision_filters(header.read_text("latin1"), len(labels))
    if bands is None:
        return recording
    selected_bands = (bands[labels.index(name)] for name in recording.channels)
    return recording.replace(
        filtered=passbands.select_filtered(recording.channels, selected_bands, recording.fs)
    )


def _count_readable_samples(raw: mne.io.BaseRaw) -> int:
    """Return the number of samples that the data file holds, by bisection."""

    def is_readable(count: int) -> bool:
        try:
            raw.get_data(picks=[0], start=count - 1, stop=count, verbose="error")
        except (ValueError, RuntimeError, AssertionError):
            return False
        return True

    low, high = 0, int(raw.n_times)
    if high and is_readable(high):
        return high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if is_readable(middle) else (low, middle)
    return low


def _is_brainvision_truncated(raw: mne.io.BaseRaw, caught: list[warnings.WarningMessage]) -> bool:
    width = {"short": 2, "int": 4, "single": 4}.get(raw.orig_format, 0) * len(raw.ch_names)
    data = Path(str(raw.filenames[0]))
    with data.open("rb") as file:
        is_binary = b"\0" in file.read(65536)
    has_partial_sample = is_binary and width and data.stat().st_size % width
    return bool(has_partial_sample) or any(
        "outside data range" in str(item.message) for item in caught
    )


def _open_with_mne(path: Path) -> tuple[mne.io.BaseRaw | mne.BaseEpochs, list[str]]:
    if re.search(r"[-_]epo\.fif", path.name, re.I):
        return mne.read_epochs(path, verbose="error"), []
    if path.suffix.lower() == ".cnt":
        return _open_cnt(path)
    if path.suffix.lower() == ".dat":
        return mne.io.read_raw_curry(path, verbose="warning"), []
    try:
        return mne.io.read_raw(path, verbose="warning"), []
    except (TypeError, ValueError) as error:
        # MNE refuses a file of trials as it does a damaged one, so try it as trials too.
        read_epochs = {".set": mne.read_epochs_eeglab, ".fif": mne.read_epochs}.get(
            path.suffix.lower()
        )
        if read_epochs is None:
            raise
        try:
            return read_epochs(path, verbose="error"), []
        except Exception:
            raise error from None


def _open_cnt(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    """Open a Neuroscan file, inferring the sample size if its header lacks it. Also return any note."""
    try:
        return mne.io.read_raw_cnt(path, verbose="warning"), []
    except RuntimeError:
        raw_by_bits = {
            bits: mne.io.read_raw_cnt(path, data_format=f"int{bits}", verbose="error")
            for bits in (16, 32)
        }
    # The upper half of a true 32-bit sample seldom changes. If it does, it is a sample of its own.
    raw_32 = raw_by_bits[32]
    counts = raw_32.get_data(stop=min(raw_32.n_times, 4096)) / [
        [channel["cal"] * channel["range"]] for channel in raw_32.info["chs"]
    ]
    upper_halves = np.round(counts).astype(np.int64) >> 16
    bits = 32 if np.median(np.abs(np.diff(upper_halves))) < 1 else 16
    return raw_by_bits[bits], [f"{path.name} states no size of sample; its values show {bits} bits"]
