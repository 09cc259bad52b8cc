"""The options of `detect_changes`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import AMPLITUDE_RANGE, Option, Reuse, Span, parse_interval

if TYPE_CHECKING:
    from jaxeeg.io.read import Source

MIN_BASELINE_SECONDS = 10.0  # of valid signal
DEFAULT_THRESHOLD, DEFAULT_MEMORY = 3.0, 20.0


def _parse_interval_or_path(text: str) -> Span | Path:
    try:
        return parse_interval(text)
    except ValueError:
        return Path(text)


class ChangeOptions(TypedDict, total=False):
    threshold: Annotated[
        float | None,
        Option(
            f"A departure holds the score this many of its usual deviations up. Default: {DEFAULT_THRESHOLD:g}.",
            "X",
            (0, 100, "(]"),
            DEFAULT_THRESHOLD,
        ),
    ]
    memory: Annotated[
        float | None,
        Option(
            f"With no baseline, the model is that of this much of the past. Default: {DEFAULT_MEMORY:g}.",
            "SECONDS",
            (MIN_BASELINE_SECONDS, 3600, "[]"),
            DEFAULT_MEMORY,
        ),
    ]
    suppression: Annotated[
        float | None,
        Option(
            "The signal is suppressed while it stays this near zero. Default: 5.",
            "MICROVOLTS",
            AMPLITUDE_RANGE,
            5.0,
        ),
    ]


class ChangeKeywords(ChangeOptions, ByStage, Reuse, Reading, total=False):
    baseline: Annotated[
        "Span | Source | None",
        Option(
            "What is usual: a stretch in seconds, or another recording. Default: the moving past.",
            "A:B|FILE",
            parse=_parse_interval_or_path,
            reuse="same",
        ),
    ]
