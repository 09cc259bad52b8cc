"""The options of `detect_alpha`."""

from typing import Annotated, TypedDict

from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import AMPLITUDE_RANGE, Option, Reuse

DEFAULT_SHARE = 0.5  # white and 1/f noise have about 0.3


class AlphaOptions(TypedDict, total=False):
    share: Annotated[
        float | None,
        Option(
            f"Alpha's least share of 4–25 Hz power. Default: {DEFAULT_SHARE:g}.",
            "X",
            (0, 1, "()"),
            replaces=("threshold",),
        ),
    ]
    threshold: Annotated[
        float | None,
        Option(
            "An absolute threshold in µV² instead. The paper's is 10.",
            "µV²",
            AMPLITUDE_RANGE,
            replaces=("share",),
        ),
    ]


class AlphaKeywords(AlphaOptions, ByStage, Reuse, Reading):
    pass
