"""The options of `phase`."""

from typing import Annotated, TypedDict

from jaxeeg.io.options import Reading
from jaxeeg.options import POSITIVE, Option

CALIBRATION = 30.0


class CausalOptions(TypedDict, total=False):
    calibration: Annotated[
        float | None,
        Option(
            f"A causal phase tunes itself on this much of the start. Default: {CALIBRATION:g}.",
            "SECONDS",
            POSITIVE,
        ),
    ]
    ahead: Annotated[
        float | None,
        Option(
            "Give the causal phase of this much later, to cover a delay. Default: 0.",
            "SECONDS",
            (0, 2, "[]"),
        ),
    ]


class PhaseKeywords(CausalOptions, Reading):
    pass
