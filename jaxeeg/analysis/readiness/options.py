"""The options of `train_readiness`."""

from typing import Annotated, TypedDict

from jaxeeg.io.options import Reading
from jaxeeg.options import Option, Reuse

HIT_WINDOW = (-1.5, 0.5)  # seconds from the onset in which a detection counts
LATENCY = 0.3


class ReadinessOptions(TypedDict, total=False):
    latency: Annotated[
        float | None,
        Option(
            "The readiness template ends this many seconds after the onset. "
            f"Default: {LATENCY:g}, the most reliable. A lower one warns earlier.",
            "SECONDS",
            (-1, HIT_WINDOW[1], "[]"),
            default=LATENCY,
        ),
    ]


class ReadinessKeywords(ReadinessOptions, Reuse, Reading):
    pass
