"""Parsing of the filter settings in a file's header."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence

import mne
import numpy as np

Passband = tuple[float, float]  # the high-pass and the low-pass, in Hz
UNFILTERED: Passband = (0.0, math.inf)

_NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
_SETTING = rf"(?:[ _-]?filter)?[\s:=]*({_NUMBER})\s*(khz|hz|ms|s)?"
# Clinics name a filter by what it removes, so their low-frequency filter is the high-pass.
_HIGH_PASS = re.compile(rf"(?<![a-z])(hpf?|high[ _-]?pass|lff?|low[ _-]?cut(?:off)?|tc){_SETTING}")
_LOW_PASS = re.compile(rf"(?<![a-z])(lpf?|low[ _-]?pass|hff?|high[ _-]?cut(?:off)?){_SETTING}")
_BAND = re.compile(
    rf"(?:^|\bbpf?|band[ _-]?pass)[\s:=]*(dc|{_NUMBER})\s*(?:hz)?\s*(?:-|to)\s*({_NUMBER})\s*(k?hz)"
)
_MAX_HIGH_PASS, _MIN_LOW_PASS = 3.0, 25.0  # Hz, to classify a single cut-off
_RECORDER_ROW = (
    r"^(\d+)\s+(?:\S.*?\s\d+\s+[\d.]+(?: [^\s\d]\S*)?\s+)?(DC|Off|[\d.]+)\s+(Off|[\d.]+)(?:\s+\S+)"
)


def select_filtered(
    channels: Sequence[str], bands: Iterable[Passband], fs: float
) -> dict[str, Passband]:
    """Return the passbands of only the filtered channels, for `Recording.filtered`.

    A low-pass at the Nyquist frequency counts as no filter.
    """
    valid_bands = (
        (
            float(high) if 0 < high < fs / 2 else 0.0,
            float(low) if 0 < low < 0.4999 * fs else math.inf,
        )
        for high, low in bands
    )
    return {
        name: band
        for name, band in zip(channels, valid_bands, strict=True)
        if band != UNFILTERED and band[0] < band[1]
    }


def intersect_passbands(*bands: Passband) -> Passband:
    """Return the passband that remains after all of `bands`."""
    return max(high for high, _ in bands), min(low for _, low in bands)


def parse_prefiltering(text: str) -> Passband:
    """Parse a field such as `HP:0.1Hz LP:75Hz N:50Hz`, `HP: DC; LP: 417 Hz` or `TC 0.3s`."""
    text = text.casefold().strip()
    highs, lows = (
        [
            _parse_frequency(value, unit or "s" * (key == "tc"))
            for key, value, unit in pattern.findall(text)
        ]
        for pattern in (_HIGH_PASS, _LOW_PASS)
    )
    if band := _BAND.search(text):
        highs.append(_parse_frequency(band[1], "hz"))
        lows.append(_parse_frequency(band[2], band[3]))
    high, low = max(highs, default=0.0), min(filter(None, lows), default=math.inf)
    if high > low:  # a rectified envelope, or else the two are swapped
        return (0.0, low) if "rectif" in text else (low, high)
    return high, low


def parse_bids_cutoffs(low_cutoff: str, high_cutoff: str) -> Passband:
    """Parse BIDS's two cut-off columns, which many datasets swap, as early versions of BIDS did."""
    values = [_parse_frequency(text.strip(), "hz") for text in (low_cutoff, high_cutoff)]
    if all(values):
        return min(values), max(values)
    cutoff = max(values)
    if cutoff <= _MAX_HIGH_PASS or (values[0] and cutoff < _MIN_LOW_PASS):
        return cutoff, math.inf
    return 0.0, cutoff


def parse_brainvision_filters(header: str, count: int) -> list[Passband] | None:
    """Return `count` passbands from the Recorder's hardware and software filter tables, or None if it has none."""
    tables = re.split(r"^#.*Low Cutoff \[(s|Hz)\].*High Cutoff \[(s|Hz)\].*$", header, flags=re.M)
    bands, has_table = [UNFILTERED] * count, False
    for high_unit, low_unit, table in zip(tables[1::3], tables[2::3], tables[3::3], strict=True):
        for line in table.strip().split("\n\n")[0].splitlines():
            if (row := re.match(_RECORDER_ROW, line)) and 0 < int(row[1]) <= count:
                band = (
                    _parse_frequency(row[2], high_unit),
                    _parse_frequency(row[3], low_unit) or math.inf,
                )
                bands[int(row[1]) - 1], has_table = (
                    intersect_passbands(bands[int(row[1]) - 1], band),
                    True,
                )
    return bands if has_table else None


def get_raw_passbands(raw: mne.io.BaseRaw) -> list[Passband]:
    """Return the passband of each channel of `raw`."""
    highs, lows = (
        _get_channel_cutoffs(raw, "highpass", 0.0),
        _get_channel_cutoffs(raw, "lowpass", math.inf),
    )
    return list(zip(highs, lows, strict=True))


def _get_channel_cutoffs(raw: mne.io.BaseRaw, edge: str, unfiltered_value: float) -> list[float]:
    """Return each channel's cut-off `edge`. For EDF and GDF, `raw.info` has only the strictest, perhaps the EMG's."""
    common_cutoff = float(raw.info[edge] or unfiltered_value)
    with contextlib.suppress(AttributeError, LookupError, TypeError):
        header = raw._raw_extras[0]
        header_cutoffs = np.array(
            [_parse_frequency(str(value), "hz") or unfiltered_value for value in header[edge]]
        )
        values = header_cutoffs[header["sel"]][raw._read_picks[0]]
        if not np.isclose(header_cutoffs, common_cutoff).any():  # filtered after reading
            values = (np.minimum if unfiltered_value else np.maximum)(values, common_cutoff)
        if len(values) == len(raw.ch_names):
            return values.tolist()
    return [common_cutoff] * len(raw.ch_names)


def _parse_frequency(value: str, unit: str) -> float:
    """Return a cut-off in Hz, or 0 for none. A value in s or ms is a time constant."""
    number = float(value.replace(",", ".")) if re.fullmatch(_NUMBER, value, re.I) else 0.0
    if number and unit in ("s", "ms"):
        return (1000 if unit == "ms" else 1) / (2 * math.pi * number)
    return number * (1000 if unit == "khz" else 1)
