"""Extraction of events from a channel or column of trigger codes."""

from collections.abc import Iterable

import numpy as np

from jaxeeg.io.recording import Annotation

_MIN_STABLE_SAMPLES = 3  # next to a code this long, a code of one sample is a glitch
_MAX_PULSE_SECONDS = 1.0


def detect_code_events(codes: np.ndarray, fs: float) -> list[Annotation]:
    """Return an annotation for each change of code, except returns to the resting level and glitches.

    Codes are numbers or strings. If they change more often than every fifth sample, there are no events.
    """
    empty_code: object = "" if codes.dtype == object else 0
    codes = codes if codes.dtype == object else np.nan_to_num(codes)
    starts = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1]
    if len(starts) < 2 or len(starts) > len(codes) / 5:
        return []
    values, lengths = codes[starts], np.diff(starts, append=len(codes))
    is_active = (values != _find_resting_level(values, lengths, fs, empty_code)) & (
        values != empty_code
    )
    is_stable = np.pad(is_active & (lengths >= _MIN_STABLE_SAMPLES), 1)
    rising, falling = (
        is_active & (lengths == 1) & side for side in (is_stable[2:], is_stable[:-2])
    )
    onsets = np.where(np.r_[False, rising[:-1]], starts - 1, starts)
    is_event = is_active & ~rising & ~falling
    is_event[0] &= lengths[0] == 1  # the initial level is not an event
    is_event[2:] &= ~(rising & falling)[1:-1] | (values[2:] != values[:-2])
    return [
        Annotation(index / fs, 0.0, code if isinstance(code, str) else f"{code:.12g}")
        for index, code in zip(onsets[is_event].tolist(), values[is_event].tolist(), strict=True)
    ]


def merge_trigger_channels(
    channels: Iterable[tuple[str, np.ndarray]], fs: float, has_several: bool
) -> list[Annotation]:
    """Return the events of named trigger channels, labelled so that the channels' codes stay distinct.

    If `has_several`, a binary channel's events take its name. Otherwise the first channel with events
    gives plain codes, and later ones `name/code`. A channel that only repeats earlier events is
    skipped.
    """
    annotations, coded_onsets = list[Annotation](), set[float]()
    for name, codes in channels:
        events = detect_code_events(codes, fs)
        if {annotation.onset for annotation in events} <= coded_onsets:
            continue
        if (
            has_several
            and len({annotation.text for annotation in events}) == 1
            and not is_composite_trigger(name)
        ):
            annotations += [annotation._replace(text=name) for annotation in events]
        else:
            annotations += [
                annotation._replace(text=f"{name}/" * bool(coded_onsets) + annotation.text)
                for annotation in events
            ]
            coded_onsets |= {annotation.onset for annotation in events}
    return annotations


def is_composite_trigger(name: str) -> bool:
    """Return whether `name` is a standard name of the channel that combines all trigger lines in one code."""
    return name.casefold() in ("sti101", "sti 014", "status", "trigger")


def _find_resting_level(
    values: np.ndarray, lengths: np.ndarray, fs: float, empty_code: object
) -> object:
    """Return the level between brief pulses, or `empty_code` if each code is held until the next."""
    levels, level_indices = np.unique(values, return_inverse=True)
    dominant = np.bincount(level_indices, lengths).argmax()
    other_lengths = lengths[level_indices != dominant]
    has_pulses = (
        np.median(other_lengths) <= _MAX_PULSE_SECONDS * fs
        and other_lengths.sum() < lengths.sum() / 3
    )
    return levels[dominant] if has_pulses else empty_code
