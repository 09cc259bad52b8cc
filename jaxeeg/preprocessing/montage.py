"""The mapping from a file's channels to the analysed channels, and its weights."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import mne
import numpy as np

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels.names import (
    NoChannelError,
    NoEEGError,
    find_channel_index,
    format_list,
    normalise_channel_name,
    split_names,
)
from jaxeeg.io.channels.positions import (
    fit_head_sphere,
    get_channel_positions,
    select_or_create_info,
)
from jaxeeg.io.options import Reading
from jaxeeg.io.recording import CSD, CSD_PER_MICROVOLT, Recording

ChannelOpener = Callable[
    [Sequence[str] | None], Recording
]  # with these channels, or with all of the EEG
Terms = tuple[str] | tuple[str, str]  # a channel, and any that is subtracted from it

_MIN_MEMBERS = {"average": 2, "laplacian": 8}
_MIN_INTERPOLATION_CHANNELS = 8
EXCLUDED = "excluded"


class Montage(NamedTuple):
    channels: dict[str, Terms]
    eyes: dict[str, Terms]
    kind: str | None  # of reference: "average", "laplacian" or "named"
    members: list[str]  # the channels that the reference is made from
    marked_bad: list[str]
    left_out: dict[str, str]
    faulty: dict[str, str]  # of all the EEG
    located: list[str]  # if bad channels are to be interpolated: all with a scalp position
    recording_reference: str | None = (
        None  # the channel that is zero because the rest are against it
    )

    def sources(self) -> list[str]:
        terms = [*self.channels.values(), *self.eyes.values(), self.members, self.located]
        return list(dict.fromkeys(name for group in terms for name in group))

    def weights(self, source: Recording, members: Sequence[str]) -> np.ndarray:
        """Return the matrix (channels and then EOG channels, source channels), with a reference of `members`."""
        if len(members) < _MIN_MEMBERS.get(self.kind or "", 0):
            raise InputError(
                f"{format_option_name('reference', self.kind)} needs at least {_MIN_MEMBERS[self.kind or '']} good EEG "
                f"channels{' with known positions' * (self.kind == 'laplacian')}, but "
                f"{source.name} has {len(members)}"
            )
        unit_vectors = dict(zip(source.channels, np.eye(len(source.channels)), strict=True))
        rows = np.array(
            [
                unit_vectors[plus] - sum(unit_vectors[name] for name in minus)
                for plus, *minus in (*self.channels.values(), *self.eyes.values())
            ]
        )
        channel_rows, member_rows = (
            rows[: len(self.channels)],
            np.array([unit_vectors[name] for name in members]),
        )
        if self.kind == "laplacian":
            channel_rows[:] = (
                channel_rows
                @ member_rows.T
                @ _compute_laplacian_matrix(source, members)
                @ member_rows
            )
        elif self.kind:  # a difference of two channels has no reference left to change
            channel_rows -= channel_rows.sum(axis=1, keepdims=True) * member_rows.mean(axis=0)
        return rows


def plan_montage(
    open_channels: ChannelOpener,
    reading: Reading,
    detect_faults: Callable[[Recording], Recording] = lambda recording: recording,
) -> tuple[Recording, Montage | None]:
    """Return the recording with every required channel, and its montage, or None if it needs no transformation.

    `detect_faults` sets `faulty` for the EEG channels.
    """
    requested, eyes = split_names(reading.get("channels")), split_names(reading.get("eog"))
    reference = split_names(reading.get("reference"))
    exclude = split_names(reading.get("exclude")) or []
    if not (reference or eyes or reading.get("interpolate")):
        try:
            return detect_faults(_exclude_channels(open_channels(requested), exclude)), None
        except NoChannelError:
            if not any("-" in name for name in requested or ()):
                raise
    try:
        eeg_recording = detect_faults(_exclude_channels(open_channels(None), exclude))
        eeg, left_out = eeg_recording.channels, eeg_recording.left_out
    except NoEEGError as error:
        if requested is None:
            raise
        eeg_recording, eeg, left_out = None, [], error.left_out
    names, reference_name = [*eeg, *left_out], ",".join(reference or ()).casefold()
    kind = (reference_name if reference_name in _MIN_MEMBERS else "named") if reference else None
    if kind and eeg_recording and eeg_recording.unit == CSD:
        if kind == "laplacian":
            return plan_montage(open_channels, reading | Reading(reference=None), detect_faults)
        raise InputError(
            f"{eeg_recording.name} is a current source density, which has no reference to change"
        )
    members = (
        [names[find_channel_index(name, names)] for name in reference or ()]
        if kind == "named"
        else eeg
    )
    channels = dict(_parse_derivation(name, names) for name in requested or eeg)
    if eeg_recording and (
        excluded := [name for name in channels if left_out.get(name) == EXCLUDED]
    ):
        channels = _require_nonempty(
            {name: channels[name] for name in channels if name not in excluded}
        )
    if kind == "average" and eeg_recording:
        members = _select_same_type(eeg_recording, [terms[0] for terms in channels.values()])
    if kind == "laplacian":
        members = _select_located_channels(eeg_recording) if eeg_recording else []
        unlocated = [name for name, terms in channels.items() if not set(terms) <= set(members)]
        if requested and unlocated:
            raise InputError(
                f"a Laplacian needs EEG with a known position on the scalp, unlike {format_list(unlocated)}"
            )
        left_out = left_out | dict.fromkeys(
            unlocated, "no known position on the scalp for the Laplacian"
        )
        channels = {
            name: terms for name, terms in channels.items() if name not in unlocated
        } or channels
    montage = Montage(
        channels,
        dict(_parse_derivation(name, names) for name in eyes or ()),
        kind,
        members if kind else [],
        eeg_recording.marked_bad if eeg_recording else [],
        {name: left_out.get(name, "not asked for") for name in names if name not in channels},
        eeg_recording.faulty if eeg_recording else {},
        _select_located_channels(eeg_recording)
        if eeg_recording and reading.get("interpolate")
        else [],
    )
    _check_shared_reference(montage)
    is_same_set = eeg_recording and set(montage.sources()) == set(eeg)
    return eeg_recording if eeg_recording and is_same_set else open_channels(
        montage.sources()
    ), montage


def _exclude_channels(recording: Recording, exclude: list[str]) -> Recording:
    names = [*recording.channels, *recording.left_out]
    try:
        dropped = dict.fromkeys(
            (names[find_channel_index(name, names)] for name in exclude), EXCLUDED
        )
    except NoChannelError as error:
        raise InputError(f"{format_option_name('exclude')}: {error}") from None
    if not dropped:
        return recording
    rows = _require_nonempty(
        {name: n for n, name in enumerate(recording.channels) if name not in dropped}
    )
    return recording.replace(
        channels=list(rows),
        fetch=lambda start, stop: recording.fetch(start, stop)[list(rows.values())],
        left_out=recording.left_out | dropped,
        marked_bad=[name for name in recording.marked_bad if name in rows],
        types={name: kind for name, kind in recording.types.items() if name in rows},
        info=recording.info and mne.pick_info(recording.info, list(rows.values()), verbose="error"),
    )


def _require_nonempty[T](channels: dict[str, T]) -> dict[str, T]:
    if not channels:
        raise InputError(f"{format_option_name('exclude')} leaves no channel")
    return channels


def _select_same_type(eeg: Recording, analysed: list[str]) -> list[str]:
    """Return the channels of the same type as `analysed`. Scalp and intracranial channels share no reference."""
    kinds = sorted({eeg.types.get(name, "eeg") for name in analysed})
    if len(kinds) > 1:
        raise InputError(
            f"an average reference cannot be of {' and '.join(kinds)} channels together; "
            f"choose those of one type with {format_option_name('channels')}"
        )
    return [name for name in eeg.channels if eeg.types.get(name, "eeg") in kinds]


def _select_located_channels(eeg: Recording) -> list[str]:
    scalp = [name for name in eeg.channels if name not in eeg.types]
    has_position = np.isfinite(get_channel_positions(eeg, scalp)).all(axis=1)
    return [name for name, is_located in zip(scalp, has_position, strict=True) if is_located]


def _parse_derivation(requested: str, names: list[str]) -> tuple[str, Terms]:
    """Return the name and the terms of a channel, or of a difference such as C3-M2."""
    try:
        return (channel := names[find_channel_index(requested, names)]), (channel,)
    except NoChannelError as error:
        failure = error
    for dash in re.finditer(r"(?<=[^-])-(?=.)", requested):
        try:
            parts = requested[: dash.start()], requested[dash.end() :]
            plus, minus = (names[find_channel_index(part, names)] for part in parts)
        except NoChannelError as error:
            failure = NoChannelError(f"cannot make {requested!r}: {error}")
            continue
        if plus == minus:
            raise InputError(f"{requested!r} is a channel less itself")
        return requested.strip(), (plus, minus)
    raise failure


def _check_shared_reference(montage: Montage) -> None:
    """Reject differences of channels that were recorded against different references: C3-A1 minus M2 is not C3-M2."""

    def get_reference_name(name: str) -> str:
        return "".join(re.findall(r"(?<=\w)[-:]([a-z]+\d?)$", normalise_channel_name(name)))

    groups = [list(terms) for terms in montage.channels.values() if len(terms) == 2]
    if montage.kind == "named":
        groups += [[*terms, *montage.members] for terms in montage.channels.values()]
    for group in groups:
        if len(set(map(get_reference_name, group))) > 1:
            raise InputError(
                f"{format_list(group)} are named as recorded against different references, so one "
                "cannot be taken from another; use the channels as they are"
            )
    if montage.kind != "named" and len(set(map(get_reference_name, montage.members)) - {""}) > 1:
        warn(
            f"the {montage.kind} reference assumes one shared reference, unlike {format_list(montage.members, 4)}"
        )


def _compute_laplacian_matrix(source: Recording, members: Sequence[str]) -> np.ndarray:
    """Return MNE's spherical-spline current source density as a matrix."""
    identity = _create_identity_raw(source, members)
    density = mne.preprocessing.compute_current_source_density(
        identity, fit_head_sphere(identity.info), verbose="error"
    )
    return CSD_PER_MICROVOLT * density.get_data()


def compute_interpolation_matrix(
    source: Recording, located: Sequence[str], bad: Sequence[str]
) -> np.ndarray:
    """Return a matrix (channels, channels): MNE's spherical splines for the `bad` channels, and identity
    elsewhere.
    """
    if (good_count := len(located) - len(bad)) < _MIN_INTERPOLATION_CHANNELS:
        raise InputError(
            f"{format_option_name('interpolate')} needs at least "
            f"{_MIN_INTERPOLATION_CHANNELS} good EEG channels with known "
            f"positions, but {source.name} has {good_count}; "
            f"leave {format_list(bad)} out with {format_option_name('exclude')}"
        )
    identity = _create_identity_raw(source, located)
    identity.info["bads"] = list(bad)
    identity.interpolate_bads(origin=fit_head_sphere(identity.info)[:3], verbose="error")
    matrix, rows = np.eye(len(source.channels)), [source.channels.index(name) for name in located]
    matrix[np.ix_(rows, rows)] = identity.get_data()
    return matrix


def _create_identity_raw(source: Recording, channels: Sequence[str]) -> mne.io.RawArray:
    """Return a Raw that holds the identity matrix, which a linear MNE operation turns into its own matrix."""
    info = select_or_create_info(source.info, channels, get_channel_positions(source, channels))
    return mne.io.RawArray(np.eye(len(channels)), info, verbose="error")
