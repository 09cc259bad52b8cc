"""The options of `compare`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from jaxeeg.options import Option, Reuse

if TYPE_CHECKING:
    from pandas import DataFrame

Names = Sequence[str] | str | None


class CompareOptions(TypedDict, total=False):
    by: Annotated[
        str | None,
        Option(
            "The column to compare by: two groups or conditions, or a number such as age.",
            "COLUMN",
            replaces=("contrast",),
        ),
    ]
    paired: Annotated[
        str | None,
        Option("Compare within each value of this column, which is usually subject.", "COLUMN"),
    ]
    contrast: Annotated[
        Names,
        Option("The two values of that column. The effect is the first less the second.", "A,B"),
    ]
    where: Annotated[
        Mapping[str, str] | str | None,
        Option("Use only the rows with these values.", "task=rest,stage=N2"),
    ]
    measures: Annotated[
        Names,
        Option("Columns of the summaries. Default: those that the batch's index shows.", "A,B"),
    ]
    channels: Annotated[Names, Option("Test only these. Default: all.", "A,B")]
    permutations: Annotated[
        int | None,
        Option("For the cluster tests; 0 leaves them out.", "N", (0, 100_000, "[]"), default=1000),
    ]


class DesignOptions(TypedDict, total=False):
    design: Annotated[
        "str | os.PathLike[str] | DataFrame | None",
        Option(
            "A table with a column recording or subject, and any others, such as group or age.",
            "FILE",
            parse=Path,
        ),
    ]


class CompareKeywords(CompareOptions, DesignOptions, Reuse):
    pass
