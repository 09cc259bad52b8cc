"""Apply the decisions that a report has exported."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, overload

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.result import Detected
from jaxeeg.analysis.loading import load
from jaxeeg.errors import InputError
from jaxeeg.results.events import Events
from jaxeeg.results.storage import read_settings

Edits = str | os.PathLike[str] | Mapping[str, Any]
_STATUS_BY_ACTION = {"accept": "accepted", "reject": "rejected", "move": "moved", "add": "added"}
_UNREVIEWED = "unreviewed"
_LOG_DTYPES = {"round": int, "action": str, "channel": str} | dict.fromkeys(
    ("onset", "duration", "new_onset", "new_duration"), float
)


@overload
def review[E: Events](result: E, edits: Edits) -> E: ...
@overload
def review(result: str | os.PathLike[str], edits: Edits) -> Events: ...
def review(result: Events | str | os.PathLike[str], edits: Edits) -> Events:
    """A detector's result with a reviewer's decisions applied, and every table recomputed.

    Args:
        result: A result of events, or its folder. It is not changed.
        edits: The file that its report exported, or that file's content. One for another result is refused.

    Returns:
        A result of the same kind, whose events have a column `review`. `tables["original"]` has the
        detector's own events, and `tables["review"]` the decisions of every round.

    Example:
        je.review("spindles", "night-edits.json").summary()
    """
    detected = load(result) if isinstance(result, str | os.PathLike) else result
    if not (isinstance(detected, Detected) and detected._label):
        raise InputError(f"a result of {detected.analysis} has no events to review")
    name, decisions = _read_edits(edits, detected)
    table = detected.table.reset_index(drop=True).assign(
        review=lambda frame: frame.get("review", _UNREVIEWED)
    )
    previous_log = detected.tables.get(
        "review", pd.DataFrame(columns=list(_LOG_DTYPES)).astype(_LOG_DTYPES)
    )
    round_number, log, added, edited_rows = (
        int(np.max([0, *previous_log["round"]])) + 1,
        [],
        [],
        set[int](),
    )
    for edit_number, edit in enumerate(decisions, 1):
        try:
            if edit["action"] not in _STATUS_BY_ACTION:
                raise ValueError(
                    f"its action is {edit['action']!r}, not one of {', '.join(_STATUS_BY_ACTION)}"
                )
            status, timing = _STATUS_BY_ACTION[edit["action"]], [np.nan, np.nan]
            if status in ("moved", "added"):
                timing = [float(edit["onset"]), float(edit["duration"])]
            if status == "added":
                event = {"onset": timing[0], "duration": timing[1], "channel": str(edit["channel"])}
                added.append(event | {"review": status})
                log.append([round_number, status, event["channel"], np.nan, np.nan, *timing])
                continue
            if type(row := edit["event"]) is not int or not 0 <= row < len(table):
                raise ValueError(f"its event is {row!r}, not an integer from 0 to {len(table) - 1}")
            if row in edited_rows:
                raise ValueError(f"an earlier edit is about event {row} too")
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"edit {edit_number} of {name} is damaged: {cause}") from None
        edited_rows.add(row)
        log.append(
            [round_number, status, *table.loc[row, ["channel", "onset", "duration"]], *timing]
        )
        table.loc[row, "review"] = status
        if status == "moved":
            table.loc[row, ["onset", "duration"]] = timing

    table = pd.concat([table[table["review"] != "rejected"], *[pd.DataFrame(added)] * bool(added)])
    full_log = pd.concat(
        [previous_log, pd.DataFrame(log, columns=list(_LOG_DTYPES)).astype(_LOG_DTYPES)],
        ignore_index=True,
    )
    tables = {"original": detected.table.copy()} | detected.tables
    tables |= {
        "events": table.sort_values("onset", kind="stable", ignore_index=True),
        "review": full_log,
    }
    counts = Counter(full_log["action"])
    settings = detected.settings | {
        "review": {status: counts[status] for status in _STATUS_BY_ACTION.values()}
    }
    reviewed = type(detected)(settings, tables, detected.arrays, detected.documents)
    description = " ".join(reviewed.describe().split())
    if "batch" in settings:
        reviewed.settings["batch"]["message"] = description
    return reviewed


def _read_edits(edits: Edits, result: Detected) -> tuple[str, list[Any]]:
    """Return the edits' name for messages, and the decisions. Raise `InputError` if they are for another result."""
    if isinstance(edits, Mapping):
        name, content = "the edits", edits
    elif not Path(edits).is_file():
        raise InputError(f"there is no file {edits}; the report's button Export writes it")
    else:
        name, content = Path(edits).name, read_settings(Path(edits))
    if not isinstance(content.get("edits"), list) or "result" not in content:
        raise InputError(f"{name} is not a report's exported decisions")
    if content["result"] != result._compute_fingerprint():
        raise InputError(
            f"{name} was made for another result: other events, another recording, or the same before or "
            f"after a review. It names {content.get('recording', 'no recording')!r}, and this result is of "
            f"{result.settings['source']['name']!r}"
        )
    return name, content["edits"]
