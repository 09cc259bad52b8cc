"""Conversion from MNE's objects to a `Recording`, and back to `mne.io.Raw`."""

import contextlib
import copy
import re
import traceback
import warnings
from collections.abc import Iterator, Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from jaxeeg.errors import InputError, format_count, format_install_hint, format_option_name
from jaxeeg.io.annotations.triggers import is_composite_trigger, merge_trigger_channels
from jaxeeg.io.channels import names, passbands
from jaxeeg.io.channels.positions import (
    create_info_with_positions,
    get_channel_positions,
    get_file_positions,
)
from jaxeeg.io.channels.units import check_unit, get_microvolts_per_unit
from jaxeeg.io.recording import (
    CSD,
    CSD_PER_MICROVOLT,
    MICROVOLTS,
    UNCALIBRATED,
    Annotation,
    Fetch,
    Recording,
    Request,
)
from jaxeeg.io.time.time_base import convert_to_datetime, convert_to_unix_time

_METADATA_KEY = "jaxeeg"  # the key in info["temp"] for metadata that a Raw has no field for


@contextlib.contextmanager
def translate_reader_errors(name: str) -> Iterator[list[warnings.WarningMessage]]:
    """Convert any exception of a third-party reader of the file `name` to an InputError. Yield its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield caught
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:300] or type(error).__name__
            if isinstance(error, FileNotFoundError):
                raise InputError(f"{name} needs a data file that is missing: {cause}") from error
            if _is_missing_package_error(error):
                raise InputError(
                    f"{name} needs another package: {cause} ({format_install_hint('formats')})"
                ) from error
            raise InputError(f"{name} is damaged, or not what its ending says: {cause}") from error


def _is_missing_package_error(error: BaseException | None) -> bool:
    """Return whether a missing package caused `error`. MNE raises a RuntimeError from its import helper."""
    while error:
        frames = [frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__)]
        if isinstance(error, ImportError) or any("_import" in name for name in frames[-1:]):
            return True
        error = error.__context__
    return False


def get_start_date(raw: mne.io.BaseRaw) -> float | None:
    """Return the date of the first sample in seconds since 1970, or None if `raw` has no date."""
    date = convert_to_unix_time(raw.info["meas_date"])
    return None if date is None else date + raw.first_time


def convert_from_raw(
    raw: mne.io.BaseRaw, request: Request, name: str, stored_microvolts: float = 1e6
) -> Recording:
    """Return the EEG channels of `raw` as a recording, without modifying `raw`.

    `stored_microvolts` is the number of µV in one unit of the values stored in the file.
    """
    temp = raw.info.get("temp")
    metadata = temp.get(_METADATA_KEY, {}) if isinstance(temp, dict) else {}
    columns = [
        names.classify_by_type(label, kind)
        for label, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
    ]
    requested, timestamps = request.channels, metadata.get("stamps")
    if requested is None and set(raw.ch_names) <= set(metadata.get("channels", ())):
        requested = raw.ch_names  # `read` has already selected the channels
    picks, left_out = names.select_channels(columns, requested)
    labels = [raw.ch_names[index] for index in picks]

    scales = np.full(len(picks), 1e6)
    calibrated = all(raw.info["chs"][index]["unit"] == FIFF.FIFF_UNIT_V for index in picks)
    unit = MICROVOLTS if calibrated or request.unit else UNCALIBRATED
    if set(raw.get_channel_types(picks)) == {"csd"}:
        unit, scales = CSD, scales * CSD_PER_MICROVOLT
    elif request.unit:
        original = getattr(raw, "_orig_units", None) or {}
        file_scales = [
            get_microvolts_per_unit(original.get(label, "")) or stored_microvolts
            for label in labels
        ]
        scales *= check_unit(request.unit) / np.array(
            file_scales if raw.filenames[0] else stored_microvolts
        )
    bands, stored_passbands = passbands.get_raw_passbands(raw), metadata.get("filtered", {})
    bands = [
        passbands.intersect_passbands(
            bands[index], stored_passbands.get(label, passbands.UNFILTERED)
        )
        for index, label in zip(picks, labels, strict=True)
    ]
    return Recording(
        raw.info["sfreq"],
        labels,
        int(raw.n_times),
        create_raw_fetch(raw, picks, scales, name),
        unit,
        name,
        first_time=raw.first_time,
        date=get_start_date(raw),
        timestamps=timestamps and timestamps._replace(times=timestamps.times - raw.first_time),
        types=names.get_intracranial_types(labels, raw.get_channel_types(picks)),
        annotations=extract_annotations(raw),
        left_out=left_out,
        marked_bad=[]
        if request.channels
        else [label for label in labels if label in raw.info["bads"]],
        slower=metadata.get("slower", {}),
        filtered=passbands.select_filtered(labels, bands, raw.info["sfreq"]),
        info=mne.pick_info(raw.info, picks, verbose="error"),
    )


def warn_about_inactive_projectors(recording: Recording, is_rereferenced: bool) -> Recording:
    """Add a warning for projectors that are not applied. MNE's `get_data` and spectra do not apply them either.

    An average-reference projector is ignored if `is_rereferenced`. Applying projectors is left to the caller.
    """
    inactive = [
        projector["desc"]
        for projector in _get_projectors(recording.info, recording.channels)
        if not (
            projector["active"]
            or (is_rereferenced and projector["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF)
        )
    ]
    if not inactive:
        return recording
    return recording.add_warnings(
        f"{recording.name} holds {format_count(len(inactive), 'projector')} not yet applied, and is read "
        f"without: {names.format_list(inactive, 4)}; use MNE's apply_proj() first, or for an average give "
        f"{format_option_name('reference', 'average')}"
    )


def _get_projectors(info: mne.Info | None, channels: Sequence[str]) -> list[mne.Projection]:
    """Return the projectors in `info` that involve any of `channels`."""
    projectors = [] if info is None else info["projs"]
    return [
        projector for projector in projectors if set(projector["data"]["col_names"]) & set(channels)
    ]


def create_raw_fetch(
    raw: mne.io.BaseRaw, picks: Sequence[int], scales: np.ndarray, name: str
) -> Fetch:
    """Return a `fetch` that reads the channels `picks` of `raw`, each multiplied by its entry in `scales`."""

    def fetch(start: int, stop: int) -> np.ndarray:
        with translate_reader_errors(name):
            return raw.get_data(list(picks), start, stop, verbose="error") * scales[:, None]

    return fetch


def extract_annotations(raw: mne.io.BaseRaw) -> list[Annotation]:
    """Return the annotations and trigger events of `raw`, in seconds from its first sample."""
    return shift_annotations(
        convert_mne_annotations(raw.annotations), -raw.first_time
    ) + extract_trigger_events(raw)


def convert_mne_annotations(annotations: mne.Annotations) -> list[Annotation]:
    rows = annotations.onset, annotations.duration, annotations.description, annotations.ch_names
    return [
        Annotation(float(onset), float(duration), str(text), tuple(channels))
        for onset, duration, text, channels in zip(*rows, strict=True)
    ]


def extract_trigger_events(raw: mne.io.BaseRaw) -> list[Annotation]:
    """Return the events in the trigger channels of `raw`."""
    labels = [raw.ch_names[index] for index in mne.pick_types(raw.info, meg=False, stim=True)]
    # EGI has one channel per event type, which MNE has already converted to annotations.
    unread_labels = [label for label in labels if label not in set(raw.annotations.description)]

    def read_trigger_channels() -> Iterator[tuple[str, np.ndarray]]:
        has_composite_channel = False
        for label in sorted(
            unread_labels, key=lambda label: (label != "STI101", not is_composite_trigger(label))
        ):
            if has_composite_channel and re.fullmatch(r"STI ?\d+", label):
                continue  # Neuromag's individual and system trigger lines
            with contextlib.suppress(ValueError, RuntimeError):  # the reader reports truncation
                values = raw.get_data([raw.ch_names.index(label)], verbose="error")[0]
                # BioSemi keeps the amplifier's status above the low 16 bits.
                codes = np.nan_to_num(values).astype(int) & 0xFFFF
                has_composite_channel |= is_composite_trigger(label) and bool(np.ptp(codes))
                yield label, codes

    return merge_trigger_channels(
        read_trigger_channels(), raw.info["sfreq"], has_several=len(labels) > 1
    )


def shift_annotations(annotations: list[Annotation], seconds: float) -> list[Annotation]:
    return [annotation._replace(onset=annotation.onset + seconds) for annotation in annotations]


def get_channel_types(
    channels: Sequence[str], types: dict[str, str], unit: str | None
) -> list[str]:
    return ["csd" if unit == CSD else types.get(name, "eeg") for name in channels]


def convert_to_raw(recording: Recording) -> mne.io.RawArray:
    """Return the recording as a Raw in volts. Uncalibrated values are scaled like µV, and have no unit."""
    types = get_channel_types(recording.channels, recording.types, recording.unit)
    # The file's montage is set below, except for a current source density, where MNE cannot set one.
    uses_file_montage = get_file_positions(recording) and recording.unit != CSD
    positions = None if uses_file_montage else get_channel_positions(recording, recording.channels)
    info = create_info_with_positions(recording.channels, recording.fs, types, positions)
    info["bads"] = list(recording.marked_bad)
    bands = [recording.filtered.get(name, passbands.UNFILTERED) for name in recording.channels]
    with info._unlock():  # Info holds one passband, so store the one that contains every channel's
        info["highpass"] = min(high for high, _ in bands)
        info["lowpass"] = min(max(low for _, low in bands), recording.fs / 2)
        # Projectors apply to the channels as recorded, so they are dropped if the channels were mixed.
        if not any(map(recording.read_with.get, ("reference", "eog", "interpolate"))):
            info["projs"] = copy.deepcopy(_get_projectors(recording.info, recording.channels))
    metadata: dict[str, object] = {
        "channels": recording.channels,
        "slower": recording.slower,
        "filtered": recording.filtered,
    }
    if timestamps := recording.timestamps:
        metadata["stamps"] = timestamps._replace(times=timestamps.times - recording.offset)
    info["temp"] = {_METADATA_KEY: metadata}
    data = recording.load()
    data *= 1e-6 / (CSD_PER_MICROVOLT if recording.unit == CSD else 1)
    raw = mne.io.RawArray(data, info, verbose="error")
    if recording.date is not None:
        raw.set_meas_date(convert_to_datetime(recording.date + recording.offset))
    if (source := recording.info) is not None and positions is None:
        with contextlib.suppress(ValueError, RuntimeError):  # positions are optional
            raw.set_montage(source.get_montage(), on_missing="ignore", verbose="error")
    if recording.unit == UNCALIBRATED:
        for channel in raw.info["chs"]:
            channel["unit"] = FIFF.FIFF_UNIT_NONE
    channel_set = set(recording.channels)
    annotations = [
        annotation._replace(
            channels=tuple(name for name in annotation.channels if name in channel_set)
        )
        for annotation in shift_annotations(recording.annotations, -recording.offset)
        if not annotation.channels or channel_set & set(annotation.channels)
    ]
    if annotations:
        onsets, durations, texts, channels = zip(*annotations, strict=True)
        mne_annotations = mne.Annotations(onsets, durations, texts, ch_names=channels)
        raw.set_annotations(mne_annotations, emit_warning=False, verbose="error")
    return raw
