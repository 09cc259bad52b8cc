"""The named frequency bands, and tables of their power."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.options import Span
from jaxeeg.preprocessing.passband import Passband
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.spectral.spectrum import compute_band_weights, peak_frequency

Bands = dict[str, tuple[float, float]]
BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 7.0),
    "alpha": (7.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 100.0),
}
_RESERVED_COLUMNS = frozenset(
    """time channel stage epoch condition minutes alpha_peak time_resolution bad_percent recording type
    phase amplitude uncertainty known pole_frequency pole_modulus centre_frequency links_out links_in""".split()  # noqa: SIM905
)
_MIN_MEASURABLE_FRACTION, _MIN_COMPLETE_FRACTION = 0.5, 0.87  # of a band, within the passband
_MIN_BANDWIDTH = 0.25  # Hz: one step of the spectrum
_PEAK_CHUNK_SIZE = 512  # one fixed shape compiles once


def resolve_bands(fmax: float, custom_bands: object = None) -> Bands:
    """Return `custom_bands`, validated, or else the default bands that start below `fmax` Hz, truncated there."""
    if bands := parse_bands(custom_bands):
        name, (_, upper_edge) = max(bands.items(), key=lambda item: item[1][1])
        if upper_edge > fmax + 1e-9:
            raise InputError(
                f"the band {name} reaches {upper_edge:g} Hz, but the spectrum ends at {fmax:g} Hz; "
                f"lower the band, or raise {format_option_name('fmax')} if the rate allows"
            )
        return bands
    return {name: (low, min(high, fmax)) for name, (low, high) in BANDS.items() if low < fmax}


def get_custom_bands(settings: Mapping[str, Any]) -> Bands | None:
    """Return the bands in a result's `settings` if the user specified them, and else None."""
    return None if "bands" in settings.get("automatic", {}) else settings["options"].get("bands")


def get_band_edges(settings: Mapping[str, Any]) -> Bands:
    """Return a result's bands, as (low, high) in Hz by name."""
    return {name: (low, high) for name, (low, high) in settings["bands"].items()}


def parse_bands(specification: Any) -> Bands | None:
    """Parse and validate bands in Hz from a string such as "sigma=11:16,beta=16:30", or from a mapping."""
    if specification is None:
        return None
    try:
        items = (
            (item.split("=") for item in specification.split(","))
            if isinstance(specification, str)
            else specification.items()
        )
        pairs = [
            (name.strip(), edges.split(":") if isinstance(edges, str) else edges)
            for name, edges in items
        ]
        bands = {name: (float(low), float(high)) for name, (low, high) in pairs}
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"{format_option_name('bands')} must be like sigma=11:16,beta=16:30, not {specification!r}"
        ) from None
    if not bands or len(bands) < len(pairs):
        raise InputError(
            f"{format_option_name('bands')} must name one or more bands, each once, not {specification!r}"
        )
    for name, (low, high) in bands.items():
        if not 0 <= low <= high - _MIN_BANDWIDTH < np.inf:
            raise InputError(
                f"the band {name} must rise by {_MIN_BANDWIDTH} Hz or more, not {low:g}:{high:g}"
            )
        if not name[:1].isalnum() or not name.isprintable():
            raise InputError(f"a band's name must start with a letter or a digit, unlike {name!r}")
        if name in _RESERVED_COLUMNS or name.removesuffix("_low").removesuffix("_high") in {
            *bands,
            "alpha_peak",
        } - {name}:
            raise InputError(
                f"a band cannot be named {name!r}, which is a column name of the tables"
            )
    return bands


def compute_required_fmax(custom_bands: object) -> float:
    """Return the highest edge of `custom_bands`, rounded up to the 0.25 Hz frequency grid, or 0 without any."""
    return float(
        np.ceil(
            4 * max((high for _, high in (parse_bands(custom_bands) or {}).values()), default=0)
        )
        / 4
    )


def warn_if_bands_filtered(preprocessed: Preprocessed, bands: Bands) -> Preprocessed:
    """Return `preprocessed`, with a warning if earlier filters have removed or truncated any of `bands`."""
    passbands = [preprocessed.passbands[name] for name in preprocessed.channels]
    fractions = {
        name: min(passband.compute_overlap_fraction(band) for passband in passbands)
        for name, band in bands.items()
    }
    removed_bands = [
        name for name, fraction in fractions.items() if fraction < _MIN_MEASURABLE_FRACTION
    ]
    truncated_bands = [
        name
        for name, fraction in fractions.items()
        if _MIN_MEASURABLE_FRACTION <= fraction < _MIN_COMPLETE_FRACTION
    ]
    if not (removed_bands or truncated_bands):
        return preprocessed
    frequency_range = min(low for low, _ in bands.values()), max(high for _, high in bands.values())
    effects = [f"has no value for {format_list(removed_bands)}"] * bool(removed_bands)
    effects += [f"lacks a part of {format_list(truncated_bands)}"] * bool(truncated_bands)
    return preprocessed.warn_if_band_filtered(frequency_range, f"and so {', and '.join(effects)}")


def is_measurable(passband: Passband, band: Span) -> bool:
    """Return whether enough of `band` lies within `passband` to report its power."""
    return passband.compute_overlap_fraction(band) >= _MIN_MEASURABLE_FRACTION


def mask_filtered_bands(
    table: pd.DataFrame, bands: Bands, passbands: Mapping[str, Passband]
) -> None:
    """In place, set to NaN each band that a filter has removed, and an alpha peak that may be a filter's edge."""
    checks: dict[str, Callable[[Passband], bool]] = {
        name: partial(is_measurable, band=band) for name, band in bands.items()
    }
    if "alpha" in bands:
        checks["alpha_peak"] = lambda passband: (
            passband.compute_overlap_fraction(bands["alpha"]) >= _MIN_COMPLETE_FRACTION
        )
    for name, check in checks.items():
        if filtered_channels := [
            channel for channel, passband in passbands.items() if not check(passband)
        ]:
            columns = table.columns.intersection([name, f"{name}_low", f"{name}_high"])
            table.loc[table["channel"].isin(filtered_channels), columns] = np.nan


def select_leading_band(bands: Bands) -> str:
    """Return the band for a summary: alpha, or else the first custom band or the last default band."""
    return "alpha" if "alpha" in bands else list(bands)[0 if bands.keys() - BANDS.keys() else -1]


def integrate_band_power(
    power: np.ndarray, freqs: np.ndarray, band: tuple[float, float]
) -> np.ndarray:
    """Integrate densities (..., freqs, times) over `band`, which gives (..., times)."""
    return np.einsum("f,...ft->...t", compute_band_weights(freqs, band).astype(power.dtype), power)


def find_peak_frequencies(
    density: np.ndarray, freqs: np.ndarray, band: tuple[float, float], prominence: float = 0.0
) -> np.ndarray:
    """Return `peak_frequency` in Hz for densities (..., freqs), computed in chunks of one fixed shape."""
    margin = 1 + bool(prominence) * (band[1] - band[0]) / 2
    is_near_band = (freqs > band[0] - margin) & (freqs < band[1] + margin)
    rows = density[..., is_near_band].reshape(-1, is_near_band.sum())
    padded = np.pad(rows, [(0, -len(rows) % _PEAK_CHUNK_SIZE), (0, 0)], constant_values=1)
    chunks = padded.reshape(-1, _PEAK_CHUNK_SIZE, is_near_band.sum()).astype(np.float32)
    with apply_jax_settings():
        keywords = {"prominence": prominence} if prominence else {}
        find_peaks = partial(
            _peak_frequency_compiled, freqs=tuple(freqs[is_near_band]), band=band, **keywords
        )
        peaks = [np.asarray(find_peaks(chunk)) for chunk in chunks]
    return np.concatenate([[], *peaks])[: len(rows)].reshape(density.shape[:-1])


_peak_frequency_compiled = jax.jit(peak_frequency, static_argnames=("freqs", "band"))


def create_band_table(
    power: np.ndarray,
    freqs: np.ndarray,
    bands: Bands,
    times: np.ndarray,
    channels: Sequence[str],
    bounds: dict[str, np.ndarray],
    passbands: Mapping[str, Passband] | None = None,
) -> pd.DataFrame:
    """Return a table with a row per channel and time, and columns for each band, the alpha peak and `bounds`."""
    columns = {"time": np.tile(times, len(channels)), "channel": np.repeat(channels, len(times))}
    columns |= {
        name: integrate_band_power(power, freqs, band).ravel().astype(float)
        for name, band in bands.items()
    }
    if "alpha" in bands:
        columns["alpha_peak"] = find_peak_frequencies(
            power.swapaxes(1, 2), freqs, bands["alpha"]
        ).ravel()
    table = pd.DataFrame(
        columns | {name: rows.ravel().astype(float) for name, rows in bounds.items()}
    )
    mask_filtered_bands(table, bands, passbands or {})
    return table
