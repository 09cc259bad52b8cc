"""The options of `analyze` and `tune_recordings`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, TypedDict

from jaxeeg.io.options import ByStage, Reading
from jaxeeg.options import DURATION_RANGE, NOT_NEGATIVE, POSITIVE, Option, Reuse

if TYPE_CHECKING:
    from jaxeeg.core.base import Filter

DEFAULT_FMAX = 35.0
MAX_ORDER = 200
# The best predictor gives the best spectrogram. But its time constant may be minutes, which would prevent
# splitting a long signal into parallel chunks on an accelerator.
TOLERANCE, LONG_DURATION = 0.04, 600.0  # nats per sample, the default beyond these seconds
RATE_OPTIONS = ("tolerance", "time_resolution", "process_noise", "forgetting", "step_size")
TRIAL_RESOLUTION = 0.5  # seconds: averaging over trials allows a finer one


def _parse_order(text: str) -> int | tuple[int, ...] | str:
    if text == "auto":
        return text
    p, *q = map(int, text.split(","))
    return (p, *q) if q else p


MethodOption = Annotated[
    "str | Filter | None",
    Option(
        "smoother (default), or a causal filter: kalman, rls, lms or nlms. Or any predictor, or one "
        "saved by je.save, which runs as it is on µV at the model's rate, and smooths if it can.",
        "NAME|FILTER",
        default="smoother",
        replaces=RATE_OPTIONS,
    ),
]
Order = Annotated[
    int | Sequence[int] | str | None,
    Option(
        "The AR order, both ARMA orders, or auto. Default: 0.2 s of samples, which is 16 at 80 Hz.",
        "P[,Q]|auto",
        parse=_parse_order,
    ),
]
Fmax = Annotated[
    float | None,
    Option(
        f"Highest frequency in Hz. Default: {DEFAULT_FMAX:g}, or what the rate allows.",
        "HZ",
        (0.75, 1e5, "[]"),
    ),
]
Tolerance = Annotated[
    float | None,
    Option(
        "Adapt as fast as this much loss over the optimum allows, in nats a sample. "
        f"Default: 0, the best predictor; past {LONG_DURATION / 60:g} minutes {TOLERANCE:g}, but for LMS and NLMS.",
        "NATS",
        NOT_NEGATIVE,
        replaces=RATE_OPTIONS,
    ),
]
Bands = Annotated[
    Mapping[str, Sequence[float]] | str | None,
    Option("Your own bands in Hz, in place of delta to gamma.", "NAME=LOW:HIGH,…"),
]
Shared = Annotated[
    bool | None,
    Option("Use the median of the channels' tuned values for all of them.", default=False),
]


class SpectrumOptions(TypedDict, total=False):
    method: MethodOption
    order: Order
    fmax: Fmax
    bands: Bands
    tolerance: Tolerance
    time_resolution: Annotated[
        float | None,
        Option(
            "Seconds. It sets the filter in place of tuning, and the map, which by default "
            f"resolves about 1 s: more where nothing changes, and {TRIAL_RESOLUTION:g} s for Epochs.",
            "DURATION_RANGE",
            (1e-3, 3600, "[]"),
            replaces=RATE_OPTIONS,
        ),
    ]
    process_noise: Annotated[
        float | None,
        Option(
            "The Kalman filter's σw², in place of tuning.", "X", NOT_NEGATIVE, replaces=RATE_OPTIONS
        ),
    ]
    forgetting: Annotated[
        float | None,
        Option("RLS's λ, in place of tuning.", "X", (0, 1, "(]"), replaces=RATE_OPTIONS),
    ]
    step_size: Annotated[
        float | None,
        Option("LMS's or NLMS's μ, in place of tuning.", "X", POSITIVE, replaces=RATE_OPTIONS),
    ]
    shared: Shared
    time_step: Annotated[
        float | None,
        Option(
            "Seconds between spectra, each then the mean over its step. Default: 0.1, or more for a long recording.",
            "DURATION_RANGE",
            DURATION_RANGE,
        ),
    ]
    intervals: Annotated[
        bool | None, Option("Add 90% intervals for band power and the alpha peak.", default=False)
    ]


class AnalyzeKeywords(SpectrumOptions, ByStage, Reuse, Reading):
    pass


class TuneOptions(TypedDict, total=False):
    method: Annotated[
        str | None,
        Option(
            "smoother (default), or a causal filter: kalman, rls, lms or nlms.",
            "NAME",
            default="smoother",
            replaces=RATE_OPTIONS,
        ),
    ]
    order: Order
    fmax: Fmax
    tolerance: Tolerance
    shared: Shared


class TuneKeywords(TuneOptions, Reuse, Reading):
    pass
