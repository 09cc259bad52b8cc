"""EDF, EDF+ and BDF. MNE reads the samples; this module adds what MNE ignores.

MNE joins the records of a discontinuous file, takes any unknown unit for volts, and resamples
EEG to the fastest channel of any kind. So the header and the annotations are read here too.
"""

import contextlib
import datetime
import itertools
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels import names, passbands
from jaxeeg.io.channels.units import compute_unit_scales, get_microvolts_per_unit, is_other_unit
from jaxeeg.io.formats.containers import read_via_temporary_file
from jaxeeg.io.formats.interpolated import is_interpolation_flag, mask_interpolated
from jaxeeg.io.mne_raw import (
    create_raw_fetch,
    extract_trigger_events,
    shift_annotations,
    translate_reader_errors,
)
from jaxeeg.io.recording import UNCALIBRATED, Annotation, Recording, Request, check_rate, check_size

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x00")
_MNE_SCALES = {"uV": 1e-6, "µV": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}


class _Header(NamedTuple):
    sample_bytes: int
    discontinuous: bool
    claimed_records: int
    records: int  # complete records in the file
    record_seconds: float
    labels: list[str]
    units: list[str]
    prefiltering: list[str]
    is_scaled: list[bool]  # the physical and digital ranges are not empty
    samples: list[int]  # in a record
    has_partial_record: bool  # the file ends within a record
    date: float | None
    has_valid_time: bool  # its start time has no 60 or more in the minutes or seconds


def read_edf(path: Path, request: Request) -> Recording:
    header = _read_header(path)
    suffix = ".bdf" if header.sample_bytes == 3 else ".edf"
    if header.has_valid_time and path.suffix.lower() == suffix:
        return _read_signals(path, path, header, request)

    def create_file(temporary_path: Path) -> None:
        """Link or copy the file, because MNE requires the format's suffix and a valid start time."""
        if header.has_valid_time:
            with contextlib.suppress(OSError):
                return temporary_path.symlink_to(path.absolute())
        with shutil.copyfile(path, temporary_path).open("rb+") as file:
            file.seek(176)
            file.write(b"00.00.00")

    return read_via_temporary_file(
        path.stem + suffix,
        create_file,
        lambda temporary_path: _read_signals(path, temporary_path, header, request),
    )


def _read_signals(path: Path, mne_path: Path, header: _Header, request: Request) -> Recording:
    signals = [
        index for index, label in enumerate(header.labels) if label not in _ANNOTATION_LABELS
    ]
    reader = mne.io.read_raw_bdf if header.sample_bytes == 3 else mne.io.read_raw_edf
    options = {"encoding": "latin1", "exclude_after_unique": True, "verbose": "error"}
    with translate_reader_errors(path.name):
        full_raw = reader(mne_path, **options)
    labels = full_raw.ch_names
    picks, left_out = names.select_channels(
        _classify_signals(header, signals, labels), request.channels
    )

    selected = [signals[pick] for pick in picks]
    rates = [header.samples[index] / header.record_seconds for index in selected]
    fs = check_rate(max(rates), f"the rate in the header of {path.name}")
    with translate_reader_errors(path.name):
        # MNE resamples slower channels without edge artefacts only if they are preloaded.
        raw = reader(
            mne_path, exclude=list(left_out), stim_channel=None, preload=min(rates) < fs, **options
        )
    units = [header.units[index] if header.is_scaled[index] else "" for index in selected]
    scales, unit = compute_unit_scales(units, request.unit)
    scales /= [_MNE_SCALES.get(header.units[index], 1.0) for index in selected]
    channels = [labels[pick] for pick in picks]
    indices = [raw.ch_names.index(label) for label in channels]

    recording = Recording(
        fs,
        channels,
        int(raw.n_times),
        create_raw_fetch(raw, indices, scales, path.name),
        unit or UNCALIBRATED,
        path.name,
        left_out=left_out,
        slower={label: rate for label, rate in zip(channels, rates, strict=True) if rate < fs},
        filtered=passbands.select_filtered(
            channels,
            (passbands.parse_prefiltering(header.prefiltering[index]) for index in selected),
            fs,
        ),
        info=mne.pick_info(raw.info, indices, verbose="error"),
    )
    if unit is None:
        unknown_units = names.format_list(
            sorted({repr(text) for text in units if not get_microvolts_per_unit(text)})
        )
        recording = recording.add_warnings(
            f"the unit {unknown_units} is not a voltage, so results are in arbitrary units; "
            f"give {format_option_name('unit')} if you know it"
        )
    if header.claimed_records > header.records:
        recording = recording.add_warnings(
            f"{path.name} is cut off: its header claims {header.claimed_records} records, and the "
            f"{header.records} that are whole are read"
        )
    elif header.has_partial_record:
        recording = recording.add_warnings(
            f"{path.name} is cut off within a record; the {header.records} that are whole are read"
        )
    for label in filter(is_interpolation_flag, left_out):
        with translate_reader_errors(path.name):
            flags = full_raw.get_data([labels.index(label)])[0]
        if len(flags) == recording.length:
            flags /= _MNE_SCALES.get(header.units[signals[labels.index(label)]], 1.0)
            recording = mask_interpolated(recording, label, flags)
    onsets, annotations, date = _parse_annotations(path, header)
    recording = recording.replace(annotations=extract_trigger_events(full_raw), date=date)
    if header.discontinuous:
        recording = recording.insert_gaps(
            *_find_record_gaps(path, onsets * fs, round(fs * header.record_seconds))
        )
    return recording.replace(annotations=annotations + recording.annotations)


def read_edf_annotations(path: Path) -> tuple[list[Annotation], float | None]:
    """Return the file's annotations and trigger events, and the date from which their onsets count."""
    header = _read_header(path, signals_needed=False)
    if any(label.casefold() in ("status", "trigger") for label in header.labels):
        recording = read_edf(path, Request(channels=header.labels[:1]))
        return [
            annotation for annotation in recording.annotations if annotation.text != "BAD_gap"
        ], recording.date
    return _parse_annotations(path, header)[1:]


def _find_record_gaps(
    path: Path, onsets: np.ndarray, per_record: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and sizes of the gaps, from each record's onset in samples.

    An onset between two samples is rounded consistently, so that it gives one gap.
    """
    if np.isnan(onsets).any():
        raise InputError(
            f"record {np.isnan(onsets).argmax() + 1} of {path.name} lacks its EDF+D onset"
        )
    indices, sizes, total = [], [], 0
    for record_index, lag in enumerate((onsets - per_record * np.arange(len(onsets))).tolist()):
        if lag - total < -1.5:
            raise InputError(
                f"record {record_index + 1} of {path.name} starts before the last ends"
            )
        if lag - total > 0.75:
            indices.append(record_index * per_record)
            sizes.append(round(lag - total))
            total += sizes[-1]
    return np.array(indices, int), np.array(sizes, int)


def _parse_annotations(
    path: Path, header: _Header
) -> tuple[np.ndarray, list[Annotation], float | None]:
    """Return the record onsets and the annotations, in seconds from the first record, and its date.

    A record's annotation signal holds lists `+onset[\\x15duration]\\x14text\\x14…\\x00`. The first has
    no text, and gives the record's onset. EDF+ asks for UTF-8; other text is taken as Latin-1.
    """
    edges = np.cumsum([0, *header.samples]) * header.sample_bytes
    indices = [index for index, label in enumerate(header.labels) if label in _ANNOTATION_LABELS]
    onsets, annotations = np.full(header.records, np.nan), []
    with path.open("rb") as file:
        for record, signal_index in itertools.product(range(header.records), indices):
            file.seek(256 * (len(header.labels) + 1) + record * edges[-1] + edges[signal_index])
            for onset, duration, texts in _ANNOTATION_LIST.findall(
                file.read(edges[signal_index + 1] - edges[signal_index])
            ):
                if np.isnan(onsets[record]):
                    onsets[record] = float(onset)
                for text in filter(None, texts.split(b"\x14")):
                    label, _, channel = _decode_annotation(text).partition(
                        "@@"
                    )  # MNE's way to name a channel
                    annotations.append(
                        Annotation(
                            float(onset), float(duration or 0), label, (channel,) * bool(channel)
                        )
                    )
    # A file of annotations alone has no sample to count from.
    origin = np.nan_to_num(onsets[0]) if len(indices) < len(header.labels) else 0.0
    return (
        onsets - origin,
        shift_annotations(sorted(annotations, key=lambda annotation: annotation.onset), -origin),
        None if header.date is None else header.date + origin,
    )


def _classify_signals(header: _Header, signals: list[int], labels: list[str]) -> list[names.Column]:
    kinds = [names.infer_kind_from_name(header.labels[index]) for index in signals]
    voltage_mask = [bool(get_microvolts_per_unit(header.units[index])) for index in signals]
    some_in_volts = any(
        is_voltage and not kind for is_voltage, kind in zip(voltage_mask, kinds, strict=True)
    )
    typed_mask = [names.is_typed_eeg(header.labels[index]) for index in signals]
    # In a polysomnogram, whose other signals have arbitrary names, only channels labelled as EEG are EEG.
    requires_eeg_prefix = (
        any(typed_mask)
        and sum(kind in ("EOG", "ECG", "EMG", "other sensor") for kind in kinds) >= 3
    )
    columns = []
    for index, label, kind, is_voltage in zip(signals, labels, kinds, voltage_mask, strict=True):
        has_other_unit = (
            not is_voltage and some_in_volts and not names.is_electrode(header.labels[index])
        )
        if has_other_unit or is_other_unit(header.units[index]):
            kind = kind or f"unit {header.units[index]!r}"
        if requires_eeg_prefix and not (names.is_typed_eeg(label) or names.is_electrode(label)):
            kind = kind or "not labelled as EEG, unlike others"
        columns.append(names.Column(label, kind))
    rates = [header.samples[index] / header.record_seconds for index in signals]
    return names.exclude_other_rates(columns, rates)


def _decode_annotation(text: bytes) -> str:
    with contextlib.suppress(UnicodeError):
        return text.decode()
    return text.decode("latin1")


def _read_header(path: Path, signals_needed: bool = True) -> _Header:
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed_header = file.read(256).decode("latin1")
        try:
            claimed, count = (
                int(_parse_number(fixed_header[236:244])),
                int(_parse_number(fixed_header[252:256])),
            )
            seconds = _parse_number(fixed_header[244:252])
        except (ValueError, OverflowError):
            raise InputError(f"{path.name} does not start with an EDF or BDF header") from None
        check_size(path.name, count, 0)
        if count < 1 or size < 256 * (count + 1):
            raise InputError(f"the header of {path.name} claims {count} signals, but is cut off")
        signal_headers = file.read(256 * count)

    def read_field(offset: int, width: int) -> list[str]:
        starts = range(offset * count, (offset + width) * count, width)
        return [signal_headers[start : start + width].strip().decode("latin1") for start in starts]

    labels = read_field(0, 16)
    if signals_needed and all(label in _ANNOTATION_LABELS for label in labels):
        raise InputError(f"{path.name} holds only annotations and no signal; give the recording")
    with translate_reader_errors(path.name):
        samples = [int(_parse_number(text)) for text in read_field(216, 8)]
        ranges = np.array(
            [
                [_parse_number(text) for text in read_field(offset, 8)]
                for offset in (104, 112, 120, 128)
            ]
        )
    if min(samples) < 1 or (signals_needed and not 0 < seconds < np.inf):
        raise InputError(f"the header of {path.name} gives no samples or no duration to a record")
    sample_bytes = 3 if fixed_header[0] == "\xff" else 2
    records, rest_bytes = divmod(size - 256 * (count + 1), sum(samples) * sample_bytes)
    if records < 1:
        raise InputError(
            f"the header of {path.name} claims records of {sum(samples)} samples, "
            "but the file holds not one whole record"
        )
    check_size(path.name, count, records * seconds)
    is_scaled = list((ranges[0] != ranges[1]) & (ranges[2] != ranges[3]))
    is_discontinuous = fixed_header[193:197] == "DF+D" and any(
        label in _ANNOTATION_LABELS for label in labels
    )
    return _Header(
        sample_bytes,
        is_discontinuous,
        claimed,
        records,
        seconds,
        labels,
        read_field(96, 8),
        read_field(136, 80),
        is_scaled,
        samples,
        rest_bytes > 0,
        *_parse_start_date(fixed_header),
    )


def _parse_start_date(fixed_header: str) -> tuple[float | None, bool]:
    """Return the start in seconds since 1970, and whether its time of day is valid. Seconds past 59 carry over."""
    try:
        day, month, year, hours, minutes, seconds = map(
            int, re.findall(r"\d+", f"{fixed_header[168:176]} {fixed_header[176:184]}")
        )
    except ValueError:
        return None, True
    is_valid_time = hours < 24 and max(minutes, seconds) < 60
    if year_match := re.match(r"Startdate \d\d-\w{3}-(\d{4})", fixed_header[88:168]):
        year = int(year_match[1])
    try:
        midnight = datetime.datetime(
            year if year_match else year + (1900 if year > 84 else 2000),
            month,
            day,
            tzinfo=datetime.UTC,
        )
    except ValueError:
        return None, is_valid_time
    return midnight.timestamp() + 3600 * hours + 60 * minutes + seconds, is_valid_time


def _parse_number(text: str) -> float:
    return float(text.split("\0")[0].replace(",", "."))
