"""Re-reference a recording as it is fetched, so that a long file still comes in blocks."""

from collections.abc import Iterator

import mne
import numpy as np

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.recording import CSD, MICROVOLTS, UNCALIBRATED, Annotation, Recording
from jaxeeg.preprocessing.bridging import create_gap_filler, find_majority_bad_intervals
from jaxeeg.preprocessing.electrodes import NOISY, UNCORRELATED
from jaxeeg.preprocessing.montage import Montage, compute_interpolation_matrix
from jaxeeg.preprocessing.quality import Quality, assess_quality, create_bad_annotations

_MAX_BAD_FRACTION = 0.3  # of the time
_MARKED = "marked bad"
_MAJOR_WEIGHT_FRACTION = (
    0.2  # of a channel's largest weight: a source with as much passes its faults on
)


def apply_montage(source: Recording, montage: Montage, by_name: bool) -> Recording:
    """Return a recording of the montage's channels, followed by its EOG channels.

    A flat or clipped interval is undetectable once another channel is subtracted. So the sources are
    assessed first, and their bad intervals become annotations. `by_name` says that the user chose these
    channels.
    """
    channel_annotations = [annotation for annotation in source.annotations if annotation.channels]
    quality = assess_quality(source.replace(annotations=channel_annotations))
    if (name := montage.recording_reference) is not None:
        intervals = quality.bad[source.channels.index(name)]
        intervals.pop("flat", None)
        source = source.add_notes(
            f"{name} is all zeros, and is taken for the recording's reference"
        )
    bad = _find_bad_sources(source, quality, montage)
    interpolated = {name: reason for name, reason in bad.items() if name in montage.located}
    bad = {name: reason for name, reason in bad.items() if name not in interpolated}
    bad_members = {name: bad[name] for name in montage.members if name in bad}
    if montage.kind == "named":
        source, bad_members = _validate_reference(source, quality, bad_members), {}
    members = [name for name in montage.members if name not in bad_members]
    if montage.kind == "laplacian":
        montage = _drop_bad_channels(montage, bad_members, by_name)
    weights = montage.weights(source, members)
    if interpolated:
        weights = weights @ compute_interpolation_matrix(
            source, montage.located, list(interpolated)
        )
    is_major = (
        np.abs(weights)
        >= _MAJOR_WEIGHT_FRACTION * np.abs(weights).max(axis=1, keepdims=True) + 1e-12
    )
    minor_weights = weights * ~is_major
    fill_gaps = create_gap_filler(
        source, quality, minor := np.flatnonzero(minor_weights.any(axis=0))
    )

    def fetch(start: int, stop: int) -> np.ndarray:
        block = source.fetch(start, stop)
        missing = ~np.isfinite(block)
        finite_block = np.where(missing, 0, block) if (has_missing := missing.any()) else block
        result = weights @ finite_block
        for row, values in fill_gaps(block, start):
            result += minor_weights[:, [row]] * (values - finite_block[row])
        return np.where(is_major @ missing, np.nan, result) if has_missing else result

    names, first_terms = list(montage.channels), [terms[0] for terms in montage.channels.values()]
    annotations = [
        annotation for annotation in source.annotations if not annotation.channels
    ] + _remap_annotations(channel_annotations, names, first_terms)
    for name, row in zip(names, is_major, strict=False):
        annotations += [
            m
            for source_row in np.flatnonzero(row)
            for m in create_bad_annotations(source, name, quality.bad[source_row])
        ]
    bad_reference = {"reference": find_majority_bad_intervals(quality, minor)}
    for name, row in zip(names, minor_weights, strict=False):
        annotations += create_bad_annotations(source, name, bad_reference) if row.any() else []
    return source.replace(
        channels=[*names, *montage.eyes],
        fetch=fetch,
        annotations=annotations,
        left_out=montage.left_out,
        marked_bad=[
            name for name in names if name in montage.marked_bad and name not in interpolated
        ],
        faulty={
            name: bad[term]
            for name, terms in montage.channels.items()
            for term in terms
            if term in bad and term in montage.faulty
        },
        interpolated=interpolated,
        **_derive_channel_properties(source, montage, first_terms),
    ).add_notes(*_describe_montage(montage, members, bad_members, interpolated))


def _find_bad_sources(source: Recording, quality: Quality, montage: Montage) -> dict[str, str]:
    """Return the reason for each source channel that would contaminate a reference."""
    mostly_bad_channels = {
        name: quality.get_main_reason(row)
        for row, name in enumerate(source.channels)
        if _compute_bad_fraction(source, quality, row) >= _MAX_BAD_FRACTION
    }
    reasons = montage.faulty | dict.fromkeys(montage.marked_bad, _MARKED) | mostly_bad_channels
    return {name: reasons[name] for name in source.channels if name in reasons}


def _compute_bad_fraction(source: Recording, quality: Quality, row: int) -> float:
    gaps = quality.count_common_gap_samples()
    return (np.diff(quality.get_bad_intervals(row)).sum() - gaps) / max(source.length - gaps, 1)


def _validate_reference(source: Recording, quality: Quality, bad: dict[str, str]) -> Recording:
    """Raise `InputError` if a named reference has no good signal, and warn if it is noisy or uncorrelated."""
    for name, reason in bad.items():
        if _compute_bad_fraction(source, quality, source.channels.index(name)) >= 0.95:
            raise InputError(f"the reference {name} of {source.name} is {reason}")
        if reason in (NOISY, UNCORRELATED):
            warn(
                warning := f"the reference {name} is {reason}, and passes that on to every channel"
            )
            source = source.add_warnings(warning)
    return source


def _drop_bad_channels(montage: Montage, bad_members: dict[str, str], by_name: bool) -> Montage:
    """Drop the channels that use `bad_members`, since a Laplacian has no value at a channel that is not its input."""
    dropped = {
        name: bad_members[term]
        for name, terms in montage.channels.items()
        for term in terms
        if term in bad_members
    }
    remaining = {name: terms for name, terms in montage.channels.items() if name not in dropped}
    for name, reason in dropped.items() if by_name else ():
        cause = (
            f"a Laplacian cannot be taken at {name}, which is {reason}; "
            f"{format_option_name('interpolate')} rebuilds it"
        )
        if not remaining:
            raise InputError(cause)
        warn(cause)
    return montage._replace(channels=remaining, left_out=montage.left_out | dropped)


def _remap_annotations(
    annotations: list[Annotation], names: list[str], first_terms: list[str]
) -> list[Annotation]:
    """Move each channel's annotations to the derivations whose first term it is, and drop the `BAD` ones."""
    remapped = (
        annotation._replace(
            channels=tuple(
                n
                for n, first in zip(names, first_terms, strict=True)
                if first in annotation.channels
            )
            or annotation.channels
        )
        for annotation in annotations
    )
    return [annotation for annotation in remapped if not annotation.text.upper().startswith("BAD")]


def _derive_channel_properties(
    source: Recording, montage: Montage, first_terms: list[str]
) -> dict[str, object]:
    """Return the `Recording` fields that the new channels inherit from their sources."""
    pairs, info = list(zip(montage.channels, first_terms, strict=True)), None
    if source.info and all(name == first for name, first in pairs):
        picks = [source.info.ch_names.index(name) for name in first_terms]
        info = mne.pick_info(source.info, picks, verbose="error")
    rates = {
        name: min(source.slower.get(term, np.inf) for term in terms)
        for name, terms in montage.channels.items()
    }
    header_bands = {
        name: np.array([source.filtered.get(term, (0, np.inf)) for term in terms])
        for name, terms in montage.channels.items()
    }
    is_laplacian = montage.kind == "laplacian"
    return {
        "info": info,
        "unit": (CSD if source.unit == MICROVOLTS else UNCALIBRATED)
        if is_laplacian
        else source.unit,
        "slower": {name: rate for name, rate in rates.items() if np.isfinite(rate)},
        "filtered": {
            name: (bands[:, 0].max(), bands[:, 1].min()) for name, bands in header_bands.items()
        },
        "types": {name: source.types[first] for name, first in pairs if first in source.types},
    }


def _describe_montage(
    montage: Montage, members: list[str], bad_members: dict[str, str], interpolated: dict[str, str]
) -> Iterator[str]:
    def format_channels(reasons: dict[str, str]) -> str:
        return format_list([f"{name} ({reason})" for name, reason in reasons.items()])

    if interpolated:
        yield f"rebuilt from the neighbours: {format_channels(interpolated)}"
    if montage.kind not in (None, "named"):
        exclusions = f", without {format_channels(bad_members)}" * bool(bad_members)
        yield f"the {montage.kind} reference is of {len(members)} channels{exclusions}"
