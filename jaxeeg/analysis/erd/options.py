"""The options of `erd`."""

from collections.abc import Sequence
from typing import Annotated, TypedDict

from jaxeeg.analysis.spectrum.options import (
    RATE_OPTIONS,
    TRIAL_RESOLUTION,
    Bands,
    Fmax,
    MethodOption,
    Order,
)
from jaxeeg.io.options import Reading
from jaxeeg.options import Option, Reuse, Span, parse_interval

WINDOW: Span = (-2.0, 4.0)


class EventWindowOptions(TypedDict, total=False):
    window: Annotated[
        Span | None,
        Option(
            "Seconds from the event. Default: from {:g} to {:g}.".format(*WINDOW),
            "A:B",
            parse=parse_interval,
        ),
    ]
    baseline: Annotated[
        Span | None,
        Option("Likewise. Default: from the window's start to -0.5.", "A:B", parse=parse_interval),
    ]


class ERDOptions(EventWindowOptions, total=False):
    contrast: Annotated[
        Sequence[str] | str | None,
        Option("Test where two conditions differ. Default: the two, if there are only two.", "A,B"),
    ]
    bands: Bands
    method: MethodOption
    order: Order
    fmax: Fmax
    time_resolution: Annotated[
        float | None,
        Option(f"In seconds. Default: {TRIAL_RESOLUTION:g}.", "SECONDS", replaces=RATE_OPTIONS),
    ]


class ERDKeywords(ERDOptions, Reuse, Reading):
    pass
