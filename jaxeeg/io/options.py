"""The options for reading a recording, which every analysis takes, and for reading its hypnogram."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from jaxeeg.options import AMPLITUDE_RANGE, POSITIVE, Option, Span, parse_interval

if TYPE_CHECKING:
    from jaxeeg.io.source_types import EventSource


AUTO = "auto"  # in place of a hypnogram


class Reading(TypedDict, total=False):
    channels: Annotated[
        Sequence[str] | str | None,
        Option(
            "Channels, or differences such as C3-M2. Default: all that look like EEG.",
            "A,B",
            reuse="same",
        ),
    ]
    exclude: Annotated[
        Sequence[str] | str | None,
        Option(
            "Leave these channels out, of the results and of an average or a Laplacian.",
            "A,B",
            reuse="same",
        ),
    ]
    interpolate: Annotated[
        bool | None,
        Option(
            "Rebuild the bad channels from their neighbours, by spherical splines.", default=False
        ),
    ]
    reference: Annotated[
        Sequence[str] | str | None,
        Option(
            "Re-reference to the average of all good EEG, a Laplacian, or the mean of named channels.",
            "average|laplacian|A,B",
        ),
    ]
    eog: Annotated[
        Sequence[str] | str | None,
        Option("Cancel the eye activity that these EOG or frontal channels show.", "A,B"),
    ]
    reject: Annotated[
        float | None,
        Option(
            "Mark as bad where a channel spans more than this within a second. For a Laplacian, in mV/m².",
            "MICROVOLTS",
            AMPLITUDE_RANGE,
        ),
    ]
    start: Annotated[
        float | None,
        Option("Begin here, in seconds from the start of the file.", "SECONDS", reuse="same"),
    ]
    stop: Annotated[float | None, Option("End here, in the same seconds.", "SECONDS", reuse="same")]
    fs: Annotated[
        float | None,
        Option("Sampling rate in Hz, if the file states none or a wrong one.", "HZ", reuse="same"),
    ]
    unit: Annotated[
        str | None,
        Option(
            "Unit of the file's numbers, V, mV or uV, if it states none or a wrong one.",
            "V|mV|uV",
            reuse="same",
        ),
    ]
    passband: Annotated[
        Span | None,
        Option(
            "The cut-offs of the filters that the recording has been through, if it states none or "
            "wrong ones. 0:inf is unfiltered.",
            "LOW:HIGH",
            parse=parse_interval,
            reuse="same",
        ),
    ]
    separator: Annotated[
        str | None,
        Option("Column separator of a text file, if it is ambiguous.", "CHAR", reuse="same"),
    ]
    variable: Annotated[
        str | None,
        Option(
            "The array in a MATLAB or NumPy file, the XDF stream, or the LabChart block.",
            "NAME",
            reuse="same",
        ),
    ]


class EpochOptions(TypedDict, total=False):
    epoch: Annotated[
        float | None,
        Option("The hypnogram's epoch in seconds, if it cannot be inferred.", "SECONDS", POSITIVE),
    ]
    stage_codes: Annotated[
        Mapping[int, str] | Mapping[str, str] | str | None,
        Option("Names for the hypnogram's numbers, as 0=W,2=N2.", "0=W,2=N2"),
    ]


class HypnogramKeywords(EpochOptions, Reading):
    pass


class Staging(EpochOptions, total=False):
    hypnogram: Annotated[
        "EventSource | None",
        Option(
            "Sleep stages, as events or one for each epoch, for statistics by stage. "
            "With auto, YASA's classifier scores them.",
            "FILE|auto",
            parse=Path,
            reuse="same",
        ),
    ]


class ByStage(Staging, total=False):
    stages: Annotated[
        Sequence[str] | str | None,
        Option("Use only these stages of the hypnogram, also for any baseline; or all.", "N2,N3"),
    ]


class Marked(TypedDict, total=False):
    """The `events` option of an analysis that takes events as a separate argument."""

    events: Annotated[
        "EventSource | None", Option("Names of annotations as A,B, or an event file.", "A,B|FILE")
    ]


class InfoKeywords(Staging, Reading):
    pass
