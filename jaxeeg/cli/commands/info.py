"""`jaxeeg info`."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from jaxeeg.cli.console import format_single_line
from jaxeeg.cli.flags import File, Job, declare_flag

if TYPE_CHECKING:
    from jaxeeg.analysis.overview import Overview


def info(
    file: File,
    job: Job,
    events: Annotated[
        str | None,
        declare_flag("Show where these events land: a file, or names as A,B.", "FILE|A,B"),
    ] = None,
    as_json: Annotated[
        bool, declare_flag("Print JSON, with every bad stretch.", "", "--json")
    ] = False,
) -> None:
    """Show what is read from a file: rate, channels, unit, length and bad stretches."""
    from jaxeeg.analysis.overview import create_overview

    metadata = create_overview(file, events, **job.options)
    if as_json:
        print(json.dumps(metadata, indent=1))
        return
    for name, value in _format_lines(metadata):
        print(f"{name:<14}{format_single_line(value or 'none')}")


def _format_lines(metadata: "Overview") -> Iterator[tuple[str, str]]:
    from jaxeeg.io.channels.names import format_list
    from jaxeeg.preprocessing.passband import Passband, compute_median_passband
    from jaxeeg.preprocessing.pipeline import format_reasons

    yield "File", metadata["file"]
    if metadata["fs"] is None:
        yield "Rate", "unknown; give it with --fs"
        yield "Length", f"{metadata['samples']} samples"
    else:
        gaps = f", and {metadata['gap_samples']} in gaps" if metadata["gap_samples"] else ""
        trials = f", in {metadata['trials']} trials" if "trials" in metadata else ""
        yield "Rate", f"{metadata['fs']:.6g} Hz, from {metadata['fs_source']}"
        yield (
            "Length",
            f"{metadata['duration']:.2f} s ({metadata['samples']} samples{gaps}){trials}",
        )
    if "start" in metadata:
        yield "Start", metadata["start"]
    yield "Unit", metadata["unit"]
    yield "EEG channels", f"{len(metadata['channels'])}: {format_list(metadata['channels'], 300)}"
    yield "Left out", format_reasons(metadata["left_out"], max_groups=30)
    if metadata["fs"] is None:
        return
    intervals = dict.fromkeys(
        f"{row['onset']:.2f}–{row['onset'] + row['duration']:.2f} s {row['reason']}"
        for row in metadata["bad_stretches"]
    )
    yield (
        "Annotations",
        format_list([f"{text} ×{count}" for text, count in metadata["annotations"].items()]),
    )
    passbands = {
        name: Passband(low, high or math.inf) for name, (low, high) in metadata["passbands"].items()
    }
    filtered = {name: passband for name, passband in passbands.items() if passband != Passband()}
    channel_clause = f" on {format_list(list(filtered))}" * (len(filtered) < len(passbands))
    yield (
        "Filtered to",
        f"{compute_median_passband(filtered)}{channel_clause}"
        if filtered
        else "no sign of a filter",
    )
    yield "Bad channels", format_reasons(metadata["bad_channels"])
    yield (
        "Bad stretches",
        f"{metadata['bad_percent']:.1f}%: {format_list(list(intervals), 6)}" if intervals else "",
    )
    for text, extent in list(metadata.get("events", {}).items())[:30]:
        yield (
            "Events",
            f"{text} ×{extent['count']}, from {extent['first']:.2f} to {extent['last']:.2f} s",
        )
    for text, extent in metadata.get("stages", {}).items():
        yield (
            "Stage",
            f"{text}: {extent['seconds'] / 60:.1f} min, between {extent['first']:.0f} and {extent['last']:.0f} s",
        )
    for choice in metadata["inferred"]:
        yield "Inferred", choice
