"""Parsing of the lines above a table: sampling rate, unit, column names, and which columns are EEG.

To support a device, add a pattern to one of these tables.
"""

import contextlib
import json
import re
from typing import NamedTuple

from jaxeeg.io.text.dialect import is_number

_VALUE = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*(k?)"
_KEY_VALUE_SEPARATOR = r"""\s*(?:[\[(]\s*hz\s*[\])]|in hz)?(?:\.+(?=\s*[=:]))?["'\s:=,;|]*"""
_RATE_PATTERNS = (  # the first that matches wins
    rf"sampling rate:\s*eeg_{_VALUE}",  # EmotivPRO
    rf"(?<!original )(?:sampl\w*[ _-]?(?:rate|freq\w*)(?:_hz)?|abtastrate){_KEY_VALUE_SEPARATOR}{_VALUE}",
    rf"(?:\b(?:fs|sfreq|srate|sampling(?=\s*[:=]))|(?<![a-z] )\brate)\b{_KEY_VALUE_SEPARATOR}{_VALUE}",
    rf"(?:time:|sampled at|recorded at|@)\s*{_VALUE}hz",  # OpenViBE
    rf"{_VALUE}(?:sps|samples?(?:/| per )s)",
)
# A title's bare "256 Hz" may be a filter's or a stimulus's, so it counts only as a last resort.
_BARE_RATE = rf"(?<![\w.,]){_VALUE}hz"
_OTHER_FREQUENCY = (
    r"filter|notch|pass|mains|line|cut|band|\b[hl]pf?\b|ssvep|stim|flicker|\d\s*-\s*\d+\s*hz"
)
_MIN_BARE_RATE = 100
_UNIT_PATTERNS = (
    r"\bunits?\b[\"'\s:=,;]*([muµμn]?v|microvolts?|millivolts?|volts?)\b",
    r"\bin (microvolts|[muµμ]v)\b",
)
_NAME_LISTS = (
    r"^#\s*(?:labels|columns|channels)\s*:=?\s*(.+)$",  # BioSPPy and others
    r"\blabels:(?!=)([^,\n]+)",  # Emotiv's TestBench
)
_ARFF_NAME = re.compile(r"""^\s*@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", re.I | re.M)
# By the title that identifies a device: the first EEG column, and a pattern for the channel count.
_DEVICE_LAYOUTS = {r"openbci raw": (1, r"number of channels\s*=\s*(\d+)")}


class Preamble(NamedTuple):
    rates: list[float]  # in Hz; more than one is a conflict
    bare_rate: float | None
    unit: str
    names: list[str] | None
    eeg_columns: range | None


def read_preamble(text: str, header: list[str]) -> Preamble:
    text = "\n".join(line[:20_000] for line in text.splitlines())
    lowered = text.lower()
    # A frequency in a column's name, such as a band's, is not the rate.
    titles = "\n".join(lowered.splitlines()[: -1 if any(header) else None])
    rates = next(
        (matches for pattern in _RATE_PATTERNS if (matches := _find_rates(pattern, lowered))), []
    )
    bare_rates = _find_rates(
        _BARE_RATE,
        "\n".join(line for line in titles.splitlines() if not re.search(_OTHER_FREQUENCY, line)),
    )
    unit = next((match[1] for regex in _UNIT_PATTERNS if (match := re.search(regex, lowered))), "")

    eeg_columns = None
    for title, (first, count_pattern) in _DEVICE_LAYOUTS.items():
        if re.search(title, lowered) and (count := re.search(count_pattern, lowered)):
            eeg_columns = range(first, first + int(count[1]))
    bare_rate = bare_rates[0] if len(bare_rates) == 1 and bare_rates[0] >= _MIN_BARE_RATE else None
    return Preamble(rates, bare_rate, unit, _find_column_names(text, len(header)), eeg_columns)


def _find_rates(pattern: str, text: str) -> list[float]:
    """Return the distinct rates in Hz that `pattern` matches. "1,000" is 1000, and "250,0" is 250."""
    values = set()
    for digits, kilo in re.findall(pattern, text):
        grouped = re.fullmatch(r"[1-9]\d?[.,]\d{3}", digits) and not kilo
        values.add(float(digits.replace(",", ".")) * (1000 if kilo or grouped else 1))
    return sorted(values)


def _find_column_names(text: str, width: int) -> list[str] | None:
    name_lists = [
        ["".join(groups) for groups in _ARFF_NAME.findall(text)],
        _parse_opensignals_names(text),
    ]
    for pattern in _NAME_LISTS:
        if match := re.search(pattern, text, re.I | re.M):
            name_lists += [re.split(regex, match[1].strip()) for regex in (r"\s*[\t,;]\s*", r"\s+")]
    candidates = (
        names
        for missing_count in (0, 1)
        for names in name_lists
        if names and len(names) + missing_count == width
    )
    return next(
        ([*names, ""][:width] for names in candidates if not any(map(is_number, names))), None
    )


def _parse_opensignals_names(text: str) -> list[str]:
    """Return the column names in OpenSignals' JSON line, which lists each device's columns and analogue sensors."""
    names = []
    for line in re.findall(r"^#\s*(\{.*\})\s*$", text, re.M):
        with contextlib.suppress(ValueError, AttributeError, KeyError, TypeError, RecursionError):
            for device in json.loads(line).values():
                sensors = dict(zip(device["label"], device["sensor"], strict=False))
                for column in device["column"]:
                    sensor = str(sensors.get(column, "digital"))
                    is_eeg = re.match("eeg|raw|custom", sensor, re.I)
                    names.append(
                        str(column) if is_eeg or column == "nSeq" else f"{column} {sensor}"
                    )
    return names
