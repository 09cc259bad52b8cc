"""Select the signals that YASA's classifier was trained on, whichever the analysis uses.

`yasa.SleepStaging` asks for a central electrode against a mastoid or Fpz, unfiltered, in µV, at
over 80 Hz. Its features cover 0.4–30 Hz.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import (
    format_list,
    infer_kind_from_name,
    is_scalp,
    normalise_channel_name,
    split_names,
)
from jaxeeg.io.options import AUTO, Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import MICROVOLTS, Recording
from jaxeeg.preprocessing.high_pass import get_stated_high_pass, is_slow_band_attenuated
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.preprocessing.montage import EXCLUDED
from jaxeeg.preprocessing.pipeline import preprocess
from jaxeeg.preprocessing.quality import assess_quality

_MIN_RATE = 80.0  # Hz, exclusive
# Cut-offs that left the stages of a real night unchanged: a time constant of 0.3 s, and 25 Hz.
_MAX_HIGH_PASS, _MIN_LOW_PASS = 0.55, 25.0
_AASM_HIGH_PASS = 0.35  # Hz; a stated cut-off above this explains an attenuated slow band
_CENTRAL = ("c4", "c3", "cz", "c2", "c1")
_LEFT_MASTOID, _RIGHT_MASTOID = ("m1", "a1", "tp9"), ("m2", "a2", "tp10")
_REFERENCES = (*_LEFT_MASTOID, *_RIGHT_MASTOID, "fpz", "le", "a12", "a1a2", "m1m2")
_DERIVATION = re.compile(r"([a-z]+?(?:\d\d?|z))[-:_ /]*(.*)")
_CHIN = re.compile(r"chin|subm|^emg[ \d-]*$", re.I)
_AS_RECORDED = Reading(
    channels=None, reference=None, eog=None, interpolate=None, start=None, stop=None
)


class StagingChannel(NamedTuple):
    """`recording` has one channel."""

    recording: Recording
    sign: int = 1  # -1 for a derivation such as Fpz-Cz
    is_identified: bool = True  # its name shows a central electrode


class _Candidate(NamedTuple):
    """The fields are in order of precedence."""

    has_unknown_reference: bool
    is_unrequested: bool
    rank: int
    name: str
    sign: int = 1


def select_staging_channels(source: Source, reading: Reading) -> dict[str, StagingChannel]:
    """Return a central EEG derivation, and any EOG and chin EMG, by their MNE channel type."""
    requested = split_names(reading.get("channels")) or []
    reading = reading | _AS_RECORDED
    # A file whose only channel looks like no EEG opens only by that channel's name.
    try:
        recorded = open_recording(source, **reading)
    except InputError:
        recorded = open_recording(source, **reading | Reading(channels=requested or None))
    channels = {"eeg": _select_eeg(source, reading, recorded, requested)}
    for name, reason in recorded.left_out.items():
        kind = (infer_kind_from_name(name) or reason).lower()
        if kind not in channels and (kind == "eog" or (kind == "emg" and _CHIN.search(name))):
            channel = open_recording(
                source, **reading | Reading(channels=[name], exclude=None, reject=None)
            )
            is_usable = channel.unit == MICROVOLTS and channel.fs > _MIN_RATE
            if is_usable and _compute_bad_fraction(channel) < 0.2:
                channels[kind] = StagingChannel(channel)
    return channels


def _select_eeg(
    source: Source, reading: Reading, recorded: Recording, requested: list[str]
) -> StagingChannel:
    auto = format_option_name("hypnogram", AUTO)
    candidates = sorted(_find_central_derivations(recorded, requested))
    names = [(candidate.name, candidate.sign) for candidate in candidates]
    if not candidates:
        unidentified = [name for name in requested or recorded.channels if not _is_site(name)]
        if not unidentified or (len(unidentified) > 1 and not requested):
            raise InputError(
                f"{auto} needs a central electrode against a mastoid or Fpz, such as C4-M1, but "
                f"{recorded.name} has {format_list(recorded.channels)}"
                + f"; give the central one as {format_option_name('channels')}"
                * bool(unidentified)
            )
        names = [(unidentified[0], 1)]
    defects, usable = [], []
    for name, sign in names:
        try:
            channel = open_recording(source, **reading | Reading(channels=[name]))
        except InputError as error:  # its two electrodes have different references
            defects.append(f"cannot use {name}: {error}")
            continue
        if defect := _find_defect(channel):
            defects.append(defect)
            continue
        usable.append(StagingChannel(channel, sign, bool(candidates)))
        is_bad = channel.faulty or {name, *name.split("-")} & set(recorded.marked_bad)
        if not is_bad and _compute_bad_fraction(channel) < 0.5:
            return usable[-1]
    if not usable:
        raise InputError(f"{auto} {defects[0]}")
    return usable[0]


def _split_derivation(name: str) -> tuple[str, str]:
    """Return the electrode and any reference in a name such as `EEG C4:M1`, `C4M1` or `C4-REF`."""
    match = _DERIVATION.fullmatch(
        re.sub(r"^eeg| eeg$", "", normalise_channel_name(name.strip("[] ")))
    )
    return (match[1], re.sub(r"^ref$|\W", "", match[2])) if match else ("", "")


def _is_site(name: str) -> bool:
    return is_scalp(name) or is_scalp(_split_derivation(name)[0])


def _find_central_derivations(recorded: Recording, requested: list[str]) -> Iterator[_Candidate]:
    names = [name for name in recorded.channels if name not in recorded.types]
    names += [
        name
        for name, reason in recorded.left_out.items()
        if reason != EXCLUDED and _split_derivation(name)[0] in _REFERENCES
    ]
    derivations = {name: _split_derivation(name) for name in names}
    electrodes = {electrode for electrode, _ in derivations.values()}
    if "c13" in electrodes:  # BioSemi's C1 to C32 number a cable, and are not scalp sites
        return
    requested_derivations = [_split_derivation(name) for name in requested]

    def make_candidate(name: str, electrode: str, reference: str, sign: int = 1) -> _Candidate:
        is_requested = {(electrode, reference)[::sign], (electrode, "")} & {*requested_derivations}
        contralateral = _RIGHT_MASTOID if electrode in ("c3", "c1") else _LEFT_MASTOID
        rank = 0 if reference in contralateral else 2 if reference == "fpz" else 1
        rank = rank * len(_CENTRAL) + _CENTRAL.index(electrode)
        return _Candidate(not reference, not is_requested, rank, name, sign)

    for name, (electrode, reference) in derivations.items():
        if reference in _CENTRAL and electrode in _REFERENCES:
            yield make_candidate(name, reference, electrode, -1)
        if electrode not in _CENTRAL:
            continue
        if reference in ("", *_REFERENCES):
            yield make_candidate(name, electrode, reference)
        if reference not in _REFERENCES:
            for other_name, (other_electrode, other_reference) in derivations.items():
                if other_electrode in _REFERENCES and other_reference == reference:
                    yield make_candidate(f"{name}-{other_name}", electrode, other_electrode)


def _find_defect(channel: Recording) -> str | None:
    """Return what the classifier needs and `channel` lacks, if anything."""
    (name,) = channel.channels
    if channel.unit != MICROVOLTS:
        return (
            f"needs µV, but {channel.name} is in {channel.unit}; give {format_option_name('unit')}"
        )
    if (rate := channel.slower.get(name, channel.fs)) <= _MIN_RATE:
        return f"needs a sampling rate over {_MIN_RATE:g} Hz, but {name} has {rate:g} Hz"
    preprocessed = preprocess(channel.replace(marked_bad=[]), 10.0, 3.0, drift_seconds=30.0)
    if not preprocessed.channels:
        return f"found no epoch with good signal on {name}"
    passband = preprocessed.passbands[name]
    stated_high_pass = get_stated_high_pass(preprocessed, name)
    # A cut-off under 1 Hz that is inferred from short windows is too imprecise to decide.
    if stated_high_pass > _MAX_HIGH_PASS or not passband.contains((1.0, _MIN_LOW_PASS)):
        cause = f"{name} is filtered to {passband}"
    elif (
        not channel.read_with.get("passband")
        and stated_high_pass <= _AASM_HIGH_PASS
        and is_slow_band_attenuated(preprocessed.signals[0], preprocessed.fs)
    ):
        cause = f"the spectrum of {name} shows a high-pass filter at 0.5 Hz or above"
    else:
        return None
    return (
        f"needs the band 0.4–30 Hz, but {cause}; use the unfiltered recording, or give "
        f"{format_option_name('passband')} if that is wrong"
    )


def _compute_bad_fraction(channel: Recording) -> float:
    return np.diff(assess_quality(channel).get_bad_intervals(0)).sum() / channel.length
