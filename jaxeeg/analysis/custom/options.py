"""The options of `train_detector` and `detect_events`."""

from typing import Annotated, TypedDict

from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import Option, Reuse, Span, parse_interval


class CustomOptions(TypedDict, total=False):
    band: Annotated[
        Span | None,
        Option(
            "For a custom detector: the marked rhythm's band in Hz.",
            "LOW:HIGH",
            parse=parse_interval,
        ),
    ]


class DetectOptions(TypedDict, total=False):
    threshold: Annotated[
        float | None,
        Option(
            "The probability that an event must reach. Default: the detector's own.",
            "P",
            (0, 1, "()"),
        ),
    ]


class CustomKeywords(CustomOptions, Reuse, Reading):
    pass


class DetectKeywords(DetectOptions, ByStage, Reuse, Reading):
    pass
