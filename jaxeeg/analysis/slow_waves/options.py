"""The options of `detect_slow_waves`. The defaults are the criteria of Massimini and of Carrier, as in YASA."""

from typing import Annotated, TypedDict

from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import AMPLITUDE_RANGE, Option, Reuse, Span, parse_interval

DEFAULT_AMPLITUDES = {
    "threshold": 75.0,
    "largest": 350.0,
    "trough": (40.0, 200.0),
    "crest": (10.0, 150.0),
}  # µV


class SlowWaveOptions(TypedDict, total=False):
    threshold: Annotated[
        float | None,
        Option(
            "The least size from trough to crest. Default: 75.",
            "MICROVOLTS",
            AMPLITUDE_RANGE,
            replaces=("percentile",),
        ),
    ]
    largest: Annotated[
        float | None, Option("The greatest such size. Default: 350.", "MICROVOLTS", AMPLITUDE_RANGE)
    ]
    trough: Annotated[
        Span | None,
        Option("The trough's depth in µV. Default: 40:200.", "LOW:HIGH", parse=parse_interval),
    ]
    crest: Annotated[
        Span | None,
        Option("The crest's height in µV. Default: 10:150.", "LOW:HIGH", parse=parse_interval),
    ]
    percentile: Annotated[
        float | None,
        Option(
            "In place of sizes in µV: keep the waves above this percentile of "
            "their channel's in N2 and N3, such as 75.",
            "P",
            (0, 100, "[)"),
            replaces=tuple(DEFAULT_AMPLITUDES),
        ),
    ]
    band: Annotated[
        Span | None,
        Option(
            "The band-pass in Hz. Default: 0.3:1.5.",
            "LOW:HIGH",
            default=(0.3, 1.5),
            parse=parse_interval,
        ),
    ]
    down: Annotated[
        Span | None,
        Option(
            "The negative half's seconds. Default: 0.3:1.5.",
            "LOW:HIGH",
            default=(0.3, 1.5),
            parse=parse_interval,
        ),
    ]
    up: Annotated[
        Span | None,
        Option(
            "The positive half's seconds. Default: 0.1:1.",
            "LOW:HIGH",
            default=(0.1, 1.0),
            parse=parse_interval,
        ),
    ]
    coupling: Annotated[
        bool | None,
        Option("Find the spindles too, and test where on the waves they peak.", default=False),
    ]


class SlowWaveKeywords(SlowWaveOptions, ByStage, Reuse, Reading):
    pass
