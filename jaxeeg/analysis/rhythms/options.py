"""The options of `rhythms`."""

from typing import Annotated, TypedDict

from jaxeeg.analysis.spectrum.options import Fmax
from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import DURATION_RANGE, Option, Reuse


class RhythmOptions(TypedDict, total=False):
    fmax: Fmax
    time_step: Annotated[
        float | None,
        Option(
            "Seconds between values of amplitude and phase. Default: each sample, or more in a long recording.",
            "DURATION_RANGE",
            DURATION_RANGE,
        ),
    ]


class RhythmKeywords(RhythmOptions, ByStage, Reuse, Reading):
    pass
