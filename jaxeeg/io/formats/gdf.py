"""GDF 1 and 2, as BioSig reads them.

MNE's reader takes the float64 record duration of version 2.21 for two integers, refuses a third
header, and ignores the event table's own rate.
"""

import contextlib
import datetime
import functools
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal as dsp

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.triggers import is_composite_trigger, merge_trigger_channels
from jaxeeg.io.channels import names, passbands
from jaxeeg.io.channels.units import compute_unit_scales
from jaxeeg.io.mne_raw import translate_reader_errors
from jaxeeg.io.recording import Annotation, Recording, Request, check_rate, check_size
from jaxeeg.io.time.time_base import DAY, convert_to_unix_time

_DTYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8"}
_INT24, _UINT24 = 279, 535
_DTYPES |= {16: "<f4", 17: "<f8", _INT24: "3u1", _UINT24: "3u1"}
_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
_DAYS_TO_1970 = 719_529  # version 2 counts days from the year 0
_EVENT_NAMES_TAG, _SPARSE_SAMPLE = 1, 0x7FFF


class _Channel(NamedTuple):
    label: str
    unit: str
    gain: float
    offset: float
    passband: passbands.Passband
    sample_count: int  # in a record; 0 if its samples lie in the event table
    sample_type: int


class _Header(NamedTuple):
    version: float
    size: int  # in bytes
    record_count: int  # -1 if the file was never closed
    record_seconds: float
    date: float | None
    channels: list[_Channel]
    event_names: dict[int, str]


def read_gdf(path: Path, request: Request) -> Recording:
    with translate_reader_errors(path.name):
        header = _read_header(path)
        records = _map_records(path, header)
    check_size(path.name, len(header.channels), len(records) * header.record_seconds)
    labels = names.make_names_unique([channel.label for channel in header.channels])
    rates = [channel.sample_count / header.record_seconds for channel in header.channels]
    columns = [
        names.Column(label, names.infer_kind_from_name(label) if rate else "no regular samples")
        for label, rate in zip(labels, rates, strict=True)
    ]
    picks, left_out = names.select_channels(
        names.exclude_other_rates(columns, rates), request.channels
    )
    channels, picked_labels = [header.channels[i] for i in picks], [labels[i] for i in picks]
    check_rate(min(rates[index] for index in picks), f"the rate in the header of {path.name}")
    fs = check_rate(max(rates[index] for index in picks), f"the rate in the header of {path.name}")
    sample_count = max(channel.sample_count for channel in channels)
    scales, unit = compute_unit_scales([channel.unit for channel in channels], request.unit)

    def read_samples(
        index: int, first_record: int = 0, stop_record: int | None = None
    ) -> np.ndarray:
        return _calibrate(records[str(index)][first_record:stop_record], header.channels[index])

    @functools.cache
    def upsample(index: int) -> np.ndarray:
        """Resample a whole slower channel at once, so that no block has edge effects."""
        samples = read_samples(index)
        mean, channel_sample_count = np.nanmean(samples), header.channels[index].sample_count
        return mean + dsp.resample_poly(
            samples - mean, sample_count, channel_sample_count, padtype="line"
        )

    def fetch(start: int, stop: int) -> np.ndarray:
        first_record, skipped = divmod(start, sample_count)
        rows = [
            read_samples(index, first_record, -(-stop // sample_count))[skipped:][: stop - start]
            if rates[index] == fs
            else upsample(index)[start:stop]
            for index in picks
        ]
        return np.array(rows) * scales[:, None]

    annotations, warnings = [], []
    if header.record_count > len(records):
        warnings.append(
            f"{path.name} is cut off: its header claims {header.record_count} records, and the "
            f"{len(records)} that are whole are read, without any events"
        )
    elif header.record_count >= 0:
        with path.open("rb") as file:
            file.seek(header.size + records.nbytes)
            table = file.read()
        try:
            annotations = _parse_events(table, header, labels, max(rates))
        except ValueError:
            warnings.append(
                f"{path.name} is cut off in its event table, and is read without events"
            )
    for index, label in enumerate(labels):
        if is_composite_trigger(label) and rates[index]:
            codes = np.nan_to_num(read_samples(index)).round().astype(int) & 0xFFFF
            annotations += merge_trigger_channels([(label, codes)], rates[index], has_several=False)
    return Recording(
        fs,
        picked_labels,
        len(records) * sample_count,
        fetch,
        unit,
        path.name,
        date=header.date,
        annotations=annotations,
        left_out=left_out,
        slower={labels[index]: rates[index] for index in picks if rates[index] < fs},
        filtered=passbands.select_filtered(
            picked_labels, [channel.passband for channel in channels], fs
        ),
        warnings=warnings,
    )


def _map_records(path: Path, header: _Header) -> np.ndarray:
    """Return the whole records, with a field for each channel, named by its index."""
    record = np.dtype(
        [
            (str(index), _DTYPES[channel.sample_type], (channel.sample_count,))
            for index, channel in enumerate(header.channels)
        ]
    )
    count = (path.stat().st_size - header.size) // record.itemsize
    count = min(count, header.record_count) if header.record_count >= 0 else count
    if count < 1:
        raise InputError(f"{path.name} is cut off, and holds not one whole record")
    return np.memmap(path, record, "r", header.size, count)


def _calibrate(stored: np.ndarray, channel: _Channel) -> np.ndarray:
    """Convert (records, samples) as stored to one row in the channel's unit."""
    if channel.sample_type in (_INT24, _UINT24):
        stored = stored @ np.array([1, 2**8, 2**16])
        stored -= 2**24 * ((stored >= 2**23) & (channel.sample_type == _INT24))
    return np.asarray(stored, float).ravel() * channel.gain + channel.offset


def _parse_events(
    table: bytes, header: _Header, labels: list[str], max_rate: float
) -> list[Annotation]:
    """Return the events in `table`. Raise ValueError if it is shorter than it declares."""
    if len(table) <= 8:
        return []
    packed = int.from_bytes(table[1:4], "little")
    if header.version < 1.94:
        rate, (count,) = float(packed), struct.unpack_from("<I", table, 4)
    else:
        count, (rate,) = packed, struct.unpack_from("<f", table, 4)
    rate = rate if 0 < rate < np.inf else max_rate

    def read_column(offset: int, dtype: str) -> list[int]:
        return np.frombuffer(table, dtype, count, 8 + offset * count).tolist()

    positions, codes = read_column(0, "<u4"), read_column(4, "<u2")
    has_durations = table[0] & 2
    numbers = read_column(6, "<u2") if has_durations else [0] * count
    durations = read_column(8, "<u4") if has_durations else [0] * count
    # Positions and channels count from 1, and channel 0 means all.
    return [
        Annotation(
            (position - 1) / rate,
            duration / rate,
            header.event_names.get(code, str(code)),
            tuple(labels[number - 1 : number]),
        )
        for position, code, number, duration in zip(
            positions, codes, numbers, durations, strict=True
        )
        if code != _SPARSE_SAMPLE
    ]


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        fixed_header = file.read(256)
        if not fixed_header.startswith(b"GDF"):
            raise InputError(f"{path.name} does not start with a GDF header")
        version = float(fixed_header[4:8])
        is_version_1 = version < 1.9
        (channel_count,) = struct.unpack_from("<H", fixed_header, 252)
        check_size(path.name, channel_count, 0)
        size = struct.unpack_from("<q" if is_version_1 else "<H", fixed_header, 184)[0]
        size *= 1 if is_version_1 else 256
        if not 256 * (channel_count + 1) <= size <= path.stat().st_size:
            raise InputError(
                f"the header of {path.name} is cut off, or states a wrong size, {size}"
            )
        channels = _parse_channels(file.read(256 * channel_count), channel_count, is_version_1)
        third_header = file.read(size - file.tell()) if version >= 2.1 else b""
    if unknown := {channel.sample_type for channel in channels} - set(_DTYPES):
        raise InputError(
            f"{path.name} has samples of GDF type {min(unknown)}; save it as EDF or BDF"
        )
    record_count, numerator, denominator = struct.unpack_from("<qII", fixed_header, 236)
    if version < 2.21:
        record_seconds = numerator / denominator if denominator else 0.0
    else:
        (record_seconds,) = struct.unpack_from("<d", fixed_header, 244)
    if not 0 < record_seconds < np.inf:
        raise InputError(f"the header of {path.name} gives a record {record_seconds:g} s")
    date = _parse_date(fixed_header[168:184], is_version_1)
    return _Header(
        version,
        size,
        record_count,
        record_seconds,
        date,
        channels,
        _parse_event_names(third_header),
    )


def _parse_channels(block: bytes, count: int, is_version_1: bool) -> list[_Channel]:
    def read_numbers(offset: int, dtype: str) -> list:
        return np.frombuffer(block, dtype, count, offset * count).tolist()

    def read_texts(offset: int, width: int) -> list[str]:
        cells = read_numbers(offset, f"S{width}")
        return [cell.partition(b"\0")[0].decode("latin1").strip() for cell in cells]

    if is_version_1:
        units, bands = (
            read_texts(96, 8),
            list(map(passbands.parse_prefiltering, read_texts(136, 80))),
        )
    else:
        units = list(map(_UNITS.get, read_numbers(102, "<u2"), read_texts(96, 6)))
        bands = list(zip(read_numbers(208, "<f4"), read_numbers(204, "<f4"), strict=True))
    physical = np.array([read_numbers(offset, "<f8") for offset in (104, 112)])
    digital_dtype = "<i8" if is_version_1 else "<f8"
    digital = np.array([read_numbers(offset, digital_dtype) for offset in (120, 128)], float)
    gains = np.diff(physical, axis=0)[0] / np.diff(digital, axis=0)[0]
    is_scaled = np.isfinite(gains) & (gains != 0)
    fields = zip(
        read_texts(0, 16),
        np.where(is_scaled, units, "").tolist(),
        np.where(is_scaled, gains, 1).tolist(),
        np.where(is_scaled, physical[0] - gains * digital[0], 0).tolist(),
        bands,
        read_numbers(216, "<u4"),
        read_numbers(220, "<u4"),
        strict=True,
    )
    return list(map(_Channel._make, fields))


def _parse_date(field: bytes, is_version_1: bool) -> float | None:
    if not is_version_1:
        days = int.from_bytes(field[:8], "little") / 2**32 - _DAYS_TO_1970
        return round(days * DAY, 4) if abs(days) < 365 * 1000 else None  # 0 is "unknown"
    with contextlib.suppress(ValueError):
        text = field.decode("latin1").strip("\0 ").ljust(16, "0")
        return convert_to_unix_time(datetime.datetime.strptime(text, "%Y%m%d%H%M%S%f"))
    return None


def _parse_event_names(third_header: bytes) -> dict[int, str]:
    """Return the names of the event codes from 1. Each field is a tag, a 3-byte size and a value."""
    position = 0
    while position + 4 <= len(third_header) and (tag := third_header[position]):
        size = int.from_bytes(third_header[position + 1 : position + 4], "little")
        if tag == _EVENT_NAMES_TAG:
            texts = third_header[position + 4 : position + 4 + size].split(b"\0")
            return {code: text.decode("latin1") for code, text in enumerate(texts) if code and text}
        position += 4 + size
    return {}
