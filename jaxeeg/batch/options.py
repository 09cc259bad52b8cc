"""The options that only a batch has."""

from pathlib import Path
from typing import Annotated, TypedDict

from jaxeeg.options import Option


class BatchOptions(TypedDict, total=False):
    design: Annotated[
        Path | None,
        Option(
            "A table with a column recording or subject. Its fs, hypnogram, events and bad_channels are "
            "each recording's own options, and any other column is a factor.",
            "FILE",
            parse=Path,
        ),
    ]
    workers: Annotated[
        int | None,
        Option(
            "Local Dask workers; 1 runs without Dask. Default: half the cores, and one for each GPU.",
            "N",
        ),
    ]
    scheduler: Annotated[
        str | None,
        Option("Use a running Dask scheduler, whose workers see the same files.", "ADDRESS"),
    ]
