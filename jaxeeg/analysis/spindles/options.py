"""The options of `detect_spindles` and `train_spindles`."""

from typing import Annotated, TypedDict

from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import POSITIVE, Option, Reuse, Span, parse_interval


class Species(TypedDict, total=False):
    preset: Annotated[
        str | None,
        Option("human (default), at 11–16 Hz, or rat, at about 6–10 Hz.", "NAME", default="human"),
    ]


class MethodChoice(TypedDict, total=False):
    method: Annotated[
        str | None,
        Option(
            "smoother (default), which needs no training; pole; or bandpass.",
            "NAME",
            default="smoother",
        ),
    ]


class DetectorOptions(MethodChoice, Species, total=False):
    threshold: Annotated[
        float | None,
        Option(
            "Lower finds more. A probability for smoother, a score from 0 to 1 for pole, "
            "and a multiple of the median RMS for bandpass. Default: the detector's own.",
            "X",
            POSITIVE,
        ),
    ]


class SpindleOptions(DetectorOptions, total=False):
    spindle: Annotated[
        Span | None,
        Option(
            "For pole: the start and end, in seconds, of a stretch that is spindle.",
            "A:B",
            parse=parse_interval,
            reuse="exact",
        ),
    ]
    background: Annotated[
        Span | None,
        Option("For pole: a stretch that is not.", "C:D", parse=parse_interval, reuse="exact"),
    ]
    coupling: Annotated[
        bool | None,
        Option("Add the slow oscillation's phase at each spindle's peak.", default=False),
    ]


class SpindleKeywords(SpindleOptions, ByStage, Reuse, Reading):
    pass


class TrainKeywords(Species, Reuse, Reading):
    pass
