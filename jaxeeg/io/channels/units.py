"""Parsing and inference of voltage units."""

import re
from collections.abc import Sequence

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.recording import MICROVOLTS, UNCALIBRATED, Recording

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
_OTHER_UNITS = re.compile(r"%|deg.*|°.*|[ck]|bpm|mmhg|cmh2o|m?g|[um]?s|k?ohms?|l/\w+|hz|db|m?bar")
_PLAUSIBLE_STD = (0.5, 1e5)  # of EEG in µV, with a margin for drift and line noise


def get_microvolts_per_unit(unit: str) -> float | None:
    """Return the number of µV in one `unit`, or None if it is not a voltage."""
    normalised = re.sub("\xc2?[µμ]|\x83\xca|\xce\xbc", "u", unit.strip()).casefold()
    match = re.fullmatch(r"(\w*?) ?v(olts?)?", normalised)
    return _PREFIXES.get(match[1]) if match else None


def normalise_lsl_unit(unit: str | None) -> str:
    """Return the name of an LSL unit. mne-lsl writes a unit as a power of ten of a volt."""
    return {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}.get(unit or "", unit or "")


def is_other_unit(unit: str) -> bool:
    """Return whether `unit` is a known unit of a quantity other than voltage."""
    return bool(_OTHER_UNITS.fullmatch(unit.strip().replace("µ", "u").casefold()))


def check_unit(unit: str) -> float:
    scale = get_microvolts_per_unit(unit)
    if scale is None:
        raise InputError(f"{format_option_name('unit')} must be V, mV or uV, not {unit!r}")
    return scale


def compute_unit_scales(
    header_units: Sequence[str], requested_unit: str | None
) -> tuple[np.ndarray, str | None]:
    """Return the µV per stored unit of each channel, and the recording's unit, or None if a unit is unknown.

    `requested_unit` overrides `header_units`.
    """
    scales = [get_microvolts_per_unit(requested_unit or unit) for unit in header_units]
    return np.array([scale or 1.0 for scale in scales]), MICROVOLTS if all(scales) else None


def resolve_unit(recording: Recording, is_requested: bool) -> Recording:
    """Treat values without a unit as µV if their amplitude is plausible, and warn of any implausible amplitude."""
    count = min(recording.length, 4096)
    starts = np.unique(np.linspace(0, recording.length - count, 5).astype(int))
    chunks = np.concatenate([recording.fetch(start, start + count) for start in starts])
    rows = [row[np.isfinite(row)] for row in chunks]
    stds = [np.subtract(*np.percentile(row, [84, 16])) / 2 for row in rows if len(row)]
    positive_stds = [std for std in stds if std > 0]
    std = float(np.median(positive_stds)) if positive_stds else _PLAUSIBLE_STD[0]
    has_unit = recording.unit == MICROVOLTS

    if std < (1e-2 if has_unit else _PLAUSIBLE_STD[0]):
        likely_unit = "volts" if std < 1e-3 else "millivolts"
        warning = f"the values look like {likely_unit}, not µV (their spread is {std:.2g})"
    elif std > _PLAUSIBLE_STD[1]:
        warning = f"the values are too large for EEG (their spread is {std:.2g} µV)"
    elif not has_unit and positive_stds and all((row == np.round(row)).all() for row in rows):
        warning = "the values are whole numbers with no unit, like ADC counts"
    else:
        return recording.replace(unit=recording.unit or MICROVOLTS)
    if is_requested:
        return recording.add_warnings(f"{warning}; check {format_option_name('unit')}")
    message = f"{warning}, so results are in arbitrary units; give {format_option_name('unit')} if you know it"
    return recording.replace(unit=recording.unit if has_unit else UNCALIBRATED).add_warnings(
        f"{warning}; give {format_option_name('unit')} if the stated one is wrong"
        if has_unit
        else message
    )
