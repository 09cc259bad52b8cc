"""Normalises different spellings of one subject or factor level."""

import re

import pandas as pd

from jaxeeg.errors import InputError
from jaxeeg.io.design import RECORDING, normalise_identifier

AGE_CAP = "89+"  # BIDS's label for an age of 89 or more
# BIDS allows each of these words, or its first letter, in either case.
_LEVELS = {"sex": ("female", "male", "other"), "handedness": ("ambidextrous", "left", "right")}


def get_level_key(column: object, cell: str) -> str:
    """Return one text for all of BIDS's spellings of a level, and any other cell as it is."""
    words = _LEVELS.get(str(column).casefold(), ())
    return next((word for word in words if cell.casefold() in (word, word[0])), cell)


def unify_labels(cases: pd.DataFrame, subject_columns: set[str]) -> pd.DataFrame:
    """Return `cases` with one spelling for each subject and BIDS level, and 89 for an age of 89+."""
    cases = cases.copy()
    for name, column in cases.items():
        # Without subjects, the column repeats the recordings' names, which are distinct.
        is_subject = name in subject_columns and not column.equals(cases[RECORDING])
        spellings: dict[str, str] = {}
        unified = {
            cell: spellings.setdefault(
                normalise_identifier(cell) if is_subject else get_level_key(name, cell), cell
            )
            for cell in sorted(set(column))
        }
        if is_subject:
            _check_distinct(str(name), spellings)
        if str(name).casefold() == "age":
            unified[AGE_CAP] = AGE_CAP.removesuffix("+")
        cases[name] = column.map(unified)
    return cases


def _check_distinct(column: str, spellings: dict[str, str]) -> None:
    """Labels such as P1, P01 and P_1 may be one subject or several."""
    seen: dict[tuple[str, ...], str] = {}
    for key, label in spellings.items():
        parts = tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", key))
        if parts and (other := seen.setdefault(parts, label)) != label:
            raise InputError(
                f"{column} has {other!r} and {label!r}, which differ only in leading zeros or "
                "punctuation; spell them alike if they are one person, and else rename one"
            )
