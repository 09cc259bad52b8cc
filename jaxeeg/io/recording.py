"""The recording that analyses read: EEG channels in µV, fetched one interval at a time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.options import Reading
from jaxeeg.io.time.time_base import Timeline, TimestampMap

if TYPE_CHECKING:
    import mne

MAX_CHANNELS = 2048
MAX_HOURS = 24 * 14
MAX_RATE = 200_000
MAX_LOADED_VALUES = 2**30  # 8 GiB in float64
MICROVOLTS, UNCALIBRATED, CSD = "µV", "a.u.", "mV/m²"
CSD_PER_MICROVOLT = 1e-3  # MNE stores V and V/m² with the same scale

Fetch = Callable[[int, int], np.ndarray]


class Request(NamedTuple):
    """The caller's reading options, which override what would be inferred from the file."""

    fs: float | None = None
    unit: str | None = None
    channels: Sequence[str] | None = None
    separator: str | None = None
    variable: str | None = None


class Annotation(NamedTuple):
    """An annotation, in seconds from the start of the file. Empty `channels` means all channels."""

    onset: float
    duration: float
    text: str
    channels: tuple[str, ...] = ()


class Trials(NamedTuple):
    """The layout of a recording that consists of concatenated trials of equal length."""

    tmin: float  # the time of each trial's first sample, in seconds from its event
    events: np.ndarray  # (trials, 3), in MNE's layout
    event_id: dict[str, int]


@dataclasses.dataclass(frozen=True)
class Recording:
    """Metadata and samples. `fetch(start, stop)` returns a new (channels, samples) array, with NaN where missing."""

    fs: float
    channels: list[str]
    length: int
    fetch: Fetch
    unit: str | None = MICROVOLTS  # None until `resolve_unit` has inspected the values
    name: str = ""
    offset: float = 0.0  # the first sample's time, in seconds from the start of the file
    first_time: float = 0.0  # `Raw.first_time`, if the source is a Raw
    date: float | None = None  # of the file's first sample, in seconds since 1970
    timestamps: TimestampMap | None = None
    trials: Trials | None = None
    types: dict[str, str] = dataclasses.field(default_factory=dict)  # channel: type, unless "eeg"
    inferred: list[str] = dataclasses.field(default_factory=list)  # notes on what was inferred
    after: float = 0.0  # seconds of the file after the last sample
    annotations: list[Annotation] = dataclasses.field(default_factory=list)
    design: tuple[str, ...] = ()  # the annotation texts that define trials, if the file lists them
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)  # channel: reason
    marked_bad: list[str] = dataclasses.field(default_factory=list)
    slower: dict[str, float] = dataclasses.field(default_factory=dict)  # channel: rate in Hz
    # By channel, the high-pass and low-pass cut-offs in the file's header, in Hz: 0 and inf for none.
    filtered: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    faulty: dict[str, str] = dataclasses.field(default_factory=dict)  # channel: its fault
    interpolated: dict[str, str] = dataclasses.field(default_factory=dict)  # channel: former fault
    warnings: list[str] = dataclasses.field(default_factory=list)
    rate_source: str = "the file"
    fingerprint: str | None = None  # of the file
    read_with: Reading = dataclasses.field(default_factory=Reading)
    info: "mne.Info | None" = None  # for positions and the date, if the source has one

    def replace(self, **changes: Any) -> "Recording":
        return dataclasses.replace(self, **changes)

    def add_warnings(self, *messages: str) -> "Recording":
        return self.replace(warnings=[*self.warnings, *messages])

    def add_notes(self, *notes: str) -> "Recording":
        """Return a copy with `notes` appended to `inferred`."""
        return self.replace(inferred=[*self.inferred, *notes])

    def get_timeline(self) -> Timeline:
        onsets = tuple(annotation.onset for annotation in self.annotations)
        return Timeline(
            self.fs, self.file_duration, self.date, self.first_time, self.timestamps, onsets
        )

    @property
    def duration(self) -> float:
        return self.length / self.fs

    @property
    def file_duration(self) -> float:
        """The duration of the whole file in seconds, regardless of cropping."""
        return self.offset + self.duration + self.after

    def load(self) -> np.ndarray:
        """Return all samples, with shape (channels, samples)."""
        if self.length * len(self.channels) > MAX_LOADED_VALUES:
            raise InputError(
                f"{self.name} holds more than the {MAX_LOADED_VALUES:,} values that are loaded at "
                "once; choose channels or a stretch, or give the path straight to an analysis"
            )
        return self.fetch(0, self.length)

    def crop(self, start: float | None, stop: float | None) -> "Recording":
        """Return the interval from `start` to `stop`, in seconds from the start of the file."""
        if start is None and stop is None:
            return self
        end = self.offset + self.duration
        start, stop = self.offset if start is None else start, end if stop is None else stop
        if not (self.offset <= start < stop and start < end):
            raise InputError(
                f"{format_option_name('start')} and {format_option_name('stop')} must rise and lie "
                f"within {self.offset:g}–{end:g} s, not {start:g} and {stop:g}"
            )
        first = round((start - self.offset) * self.fs)
        last = round((min(stop, end) - self.offset) * self.fs)
        return self.replace(
            length=last - first,
            fetch=lambda low, high: self.fetch(first + low, first + high),
            offset=self.offset + first / self.fs,
            after=self.after + (self.length - last) / self.fs,
        )

    def insert_gaps(
        self, gap_indices: np.ndarray, sizes: np.ndarray, move_annotations: bool = True
    ) -> "Recording":
        """Insert `sizes` missing samples before the stored samples at `gap_indices`.

        Annotations move with their samples. Pass `move_annotations=False` if their times already
        include the gaps.
        """
        if not len(gap_indices):
            return self
        length = self.length + int(sizes.sum())
        if length > max(100 * self.length, 3600 * self.fs):
            raise InputError(
                f"the time stamps of {self.name} jump by {sizes.max() / self.fs:g} s after "
                f"{gap_indices[sizes.argmax()]} samples, leaving under 1% data; split the file there"
            )
        segment_edges = np.concatenate([[0], gap_indices, [self.length]])
        shifts = np.concatenate([[0], np.cumsum(sizes)])

        def fetch(start: int, stop: int) -> np.ndarray:
            sample_indices = np.arange(start, stop)
            segment = np.searchsorted(segment_edges[:-1] + shifts, sample_indices, side="right") - 1
            stored_indices = sample_indices - shifts[segment]
            is_stored = stored_indices < segment_edges[segment + 1]
            data = np.full((len(self.channels), stop - start), np.nan)
            if is_stored.any():
                data[:, is_stored] = self.fetch(
                    int(stored_indices[is_stored][0]), int(stored_indices[is_stored][-1]) + 1
                )
            return data

        onsets = (gap_indices + shifts[:-1]) / self.fs
        gaps = [
            Annotation(t, size / self.fs, "BAD_gap") for t, size in zip(onsets, sizes, strict=True)
        ]
        annotations = self.annotations
        if move_annotations and annotations:
            intervals = np.array(
                [
                    (annotation.onset, annotation.onset + annotation.duration)
                    for annotation in annotations
                ]
            )
            indices = np.searchsorted(gap_indices, intervals * self.fs + [1e-6, -1e-6])
            time_shifts = shifts[np.maximum.accumulate(indices, axis=1)] / self.fs
            annotations = [
                annotation._replace(
                    onset=annotation.onset + start, duration=annotation.duration + (end - start)
                )
                for annotation, (start, end) in zip(annotations, time_shifts.tolist(), strict=True)
            ]
        return self.replace(length=length, fetch=fetch, annotations=annotations + gaps)


def create_array_fetch(data: np.ndarray, scales: np.ndarray | float = 1.0) -> Fetch:
    """Return a `fetch` for a (channels, samples) array in memory. `scales` is in µV per stored unit."""
    return lambda start, stop: data[:, start:stop] * np.reshape(scales, (-1, 1)).astype(float)


def convert_masked_to_nan(data: Any) -> np.ndarray:
    """Return `data` as an array, with NaN for the masked entries of a masked array or of a list of them."""
    if isinstance(data, list | tuple) and len(data) and np.ndim(data[0]):
        return np.asarray([convert_masked_to_nan(row) for row in data])
    if np.ma.isMA(data) and data.dtype.kind in "fiu":
        return np.ma.filled(data.astype(float), np.nan)
    return np.asarray(data)


def check_rate(fs: float, description: str = "") -> float:
    if not 0 < fs <= MAX_RATE:
        raise InputError(
            f"{description or format_option_name('fs')} must lie in (0, {MAX_RATE}] Hz, not {fs:g}"
        )
    return float(fs)


def check_size(name: str, channels: int, seconds: float) -> None:
    """Raise an InputError if the channel count or the duration exceeds its limit. Call it before allocating."""
    if channels > MAX_CHANNELS:
        raise InputError(f"{name} has {channels} channels; the limit is {MAX_CHANNELS}")
    if seconds > 3600 * MAX_HOURS:
        raise InputError(f"{name} lasts {seconds / 3600:.0f} hours; the limit is {MAX_HOURS}")
