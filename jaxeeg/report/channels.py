"""Channel labels for a page, and its notes on bad and interpolated channels."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxeeg.preprocessing.pipeline import group_by_reason
from jaxeeg.results.result import Result

_BAD_HEADING = "Bad channels, analysed but kept out of references and headlines"
_INTERPOLATED_HEADING = "Interpolated channels, rebuilt from their neighbours"


def strip_padding(names: Sequence[str]) -> list[str]:
    """Strip trailing dots and spaces from channel `names`, except where that would make two names equal."""
    stripped = [name.rstrip(". ") or name for name in names]
    counts = collections.Counter(stripped)
    return [
        stripped_name if counts[stripped_name] == 1 else name
        for name, stripped_name in zip(names, stripped, strict=True)
    ]


def format_labels(result: Result) -> list[str]:
    """Return each channel's label for titles and axes: "O2", "Ft8 (bad)" or "T7 (interpolated)"."""
    suffixes = dict.fromkeys(result.bad_channels, " (bad)")
    suffixes |= dict.fromkeys(_get_interpolated_channels(result), " (interpolated)")
    names = zip(result.channels, strip_padding(result.channels), strict=True)
    return [stripped + suffixes.get(name, "") for name, stripped in names]


def get_good_mask(result: Result) -> np.ndarray:
    """Return the mask of good channels, which may set a scale or be shown first. All True if none is good."""
    bad = result.bad_channels
    good = np.array([name not in bad for name in result.channels], bool)
    return good if good.any() else ~good


def format_fault_notes(result: Result) -> list[str]:
    """Return a sentence for each kind of fault, unless the result's messages already name all of its channels."""
    messages = [*result.settings.get("warnings", []), *result.settings.get("inferred", [])]
    sentences = []
    for keyword, heading, reasons in (
        ("bad channel", _BAD_HEADING, result.bad_channels),
        ("rebuilt from", _INTERPOLATED_HEADING, _get_interpolated_channels(result)),
    ):
        related_text = " ".join(
            message for message in messages if keyword in message.partition(";")[0]
        )
        if not all(name in related_text for name in reasons):
            groups = group_by_reason(reasons).items()
            descriptions = (
                f"{', '.join(strip_padding(names))} ({reason})" for reason, names in groups
            )
            sentences.append(f"{heading}: {'; '.join(descriptions)}.")
    return sentences


def _get_interpolated_channels(result: Result) -> dict[str, str]:
    return result.settings.get("interpolated", {})
