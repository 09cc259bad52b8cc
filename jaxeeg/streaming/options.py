"""The options of a stream."""

from typing import Annotated

from jaxeeg.analysis.changes.options import MIN_BASELINE_SECONDS
from jaxeeg.analysis.phase.options import CausalOptions
from jaxeeg.analysis.spectrum.options import Bands
from jaxeeg.options import AMPLITUDE_RANGE, POSITIVE, Option, Span, parse_interval

MAX_UNCERTAINTY = 1.0


class PhaseOptions(CausalOptions, total=False):
    phase: Annotated[
        Span | None,
        Option("Report this band's phase with each block.", "LOW:HIGH", parse=parse_interval),
    ]
    target_phase: Annotated[
        float | None,
        Option("Say when this phase will next come: 0 is a peak.", "RADIANS", (-6.3, 6.3, "[]")),
    ]
    max_uncertainty: Annotated[
        float | None,
        Option(
            f"Say so only if the 90% interval reaches no further. Default: {MAX_UNCERTAINTY:g}.",
            "RADIANS",
            POSITIVE,
        ),
    ]
    triggers: Annotated[
        bool | None,
        Option("Give one trigger a cycle, just before the target phase.", default=False),
    ]
    refractory: Annotated[
        float | None,
        Option(
            "The least time between a channel's triggers. Default: three quarters of a cycle.",
            "SECONDS",
            (0, 3600, "[]"),
        ),
    ]
    min_amplitude: Annotated[
        float | None,
        Option(
            "Give no trigger while the band's amplitude is below this.",
            "MICROVOLTS",
            AMPLITUDE_RANGE,
        ),
    ]
    only_phase: Annotated[
        bool | None, Option("Report nothing else, so that no block is held up.", default=False)
    ]


class StreamOptions(PhaseOptions, total=False):
    mains: Annotated[
        float | None,
        Option(
            "The hum to notch out, or 0 for none. Default: both 50 and 60.", "HZ", (0, 400, "[]")
        ),
    ]
    lag: Annotated[
        float | None,
        Option(
            "Report band power this many seconds late, and so more accurately. Default: 0.",
            "SECONDS",
            (0, 30, "[]"),
            0.0,
        ),
    ]
    changes: Annotated[
        bool | None, Option("Report the misfit, change points and departures too.", default=False)
    ]
    baseline: Annotated[
        float | None,
        Option(
            "For changes: this much of the start is what is usual. Default: the moving past.",
            "SECONDS",
            (2 * MIN_BASELINE_SECONDS, 3600, "[]"),
        ),
    ]
    bands: Bands
    method: Annotated[
        str | None, Option("A predictor saved by je.save, in place of the Kalman filter.", "FILTER")
    ]
