"""The options of `aperiodic`."""

from typing import Annotated

from jaxeeg.analysis.erd.options import EventWindowOptions
from jaxeeg.analysis.spectrum.options import Bands
from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import DURATION_RANGE, Option, Reuse

FMAX = 40.0


class AperiodicOptions(EventWindowOptions, total=False):
    fmin: Annotated[
        float | None,
        Option("Lowest frequency of the fit in Hz. Default: 1.", "HZ", (0.5, 1e5, "[]"), 1.0),
    ]
    fmax: Annotated[
        float | None,
        Option(f"The highest. Default: {FMAX:g}, or what the rate allows.", "HZ", (2, 1e5, "[]")),
    ]
    knee: Annotated[
        bool | None,
        Option("Let the background level off below a frequency that is fitted too.", default=False),
    ]
    bands: Bands
    time_step: Annotated[
        float | None,
        Option(
            "Seconds between estimates. Default: half a window, so 0.5, or more for a long recording.",
            "DURATION_RANGE",
            DURATION_RANGE,
        ),
    ]


class AperiodicKeywords(AperiodicOptions, ByStage, Reuse, Reading):
    pass
