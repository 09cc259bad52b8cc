"""A run's phase records, stored in a flat float array because there is one for each channel and block."""

import array
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxeeg.streaming.branch import Record

_NUMERIC_FIELDS = (
    "time",
    "phase",
    "amplitude",
    "uncertainty",
    "target_time",
    "calibrated",
    "known",
)


class PhaseLog:
    def __init__(self, channels: list[str]) -> None:
        self.channel_indices = {name: index for index, name in enumerate(channels)}
        self.values = array.array("d")

    def add_records(self, records: Iterable[Record]) -> None:
        for record in records:
            if record["type"] == "phase":
                row = [
                    np.nan if (value := record.get(name)) is None else value
                    for name in _NUMERIC_FIELDS
                ]
                self.values.extend([self.channel_indices[record["channel"]], *row])

    def build_table(self) -> pd.DataFrame:
        rows = np.reshape(self.values, (-1, 1 + len(_NUMERIC_FIELDS)))
        table = pd.DataFrame(rows[:, 1:], columns=_NUMERIC_FIELDS)
        table.insert(
            1, "channel", np.array(list(self.channel_indices), object)[rows[:, 0].astype(int)]
        )
        return table.astype({"channel": str, "calibrated": bool})
