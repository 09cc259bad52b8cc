"""The options of `connectivity`."""

from collections.abc import Sequence
from typing import Annotated, TypedDict

from jaxeeg.analysis.spectrum.options import Bands
from jaxeeg.io.options import Reading
from jaxeeg.options import DURATION_RANGE, Option, Reuse, Span, parse_interval

MAX_CHANNELS, MAX_COEFFICIENTS = 32, 256  # the latter per channel: channels × order
FMAX = 45.0
WINDOW: Span = (-1.0, 2.0)
MEASURES = {
    "gpdc": "generalised PDC",
    "pdc": "PDC",
    "dc": "directed coherence",
    "dtf": "DTF",
    "coherence": "coherence",
}


class ConnectivityOptions(TypedDict, total=False):
    measure: Annotated[
        str | None,
        Option(
            "For the tables and the report. Default: gpdc, which shows direct links at any scale.",
            "|".join(MEASURES),
            default="gpdc",
        ),
    ]
    order: Annotated[
        int | None,
        Option("Lags of the model, at its own rate. Default: by AIC.", "P", (1, 128, "[]")),
    ]
    fmax: Annotated[
        float | None,
        Option(
            f"Highest frequency in Hz, which sets the model's rate. Default: {FMAX:g}; but with an "
            "order, the recording keeps its rate.",
            "HZ",
            (2, 1e5, "[]"),
        ),
    ]
    bands: Bands
    window: Annotated[
        Span | None,
        Option(
            "Seconds from the event. Default: whole epochs, or from {:g} to {:g}.".format(*WINDOW),
            "A:B",
            parse=parse_interval,
        ),
    ]
    remove_evoked: Annotated[
        bool | None,
        Option(
            "Subtract each condition's evoked response from its trials first. Default: on.",
            default=True,
        ),
    ]
    contrast: Annotated[
        Sequence[str] | str | None,
        Option(
            "Test which links differ. Default: the two conditions, if there are only two.", "A,B"
        ),
    ]
    time_step: Annotated[
        float | None,
        Option(
            "Seconds for which the coefficients hold still. Default: a sample, or more for a long or "
            "large problem.",
            "DURATION_RANGE",
            DURATION_RANGE,
        ),
    ]


class ConnectivityKeywords(ConnectivityOptions, Reuse, Reading):
    pass
