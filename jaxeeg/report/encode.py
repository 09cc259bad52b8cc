"""Encodes figure specifications as compact JSON for the page's script."""

import base64
import dataclasses
import zlib

import matplotlib as mpl
import numpy as np

from jaxeeg.report.draw import MISSING_COLOUR
from jaxeeg.report.spec import Closeups, Image, Layer, Line, Panel, Rows, Spans
from jaxeeg.results.storage import convert_to_jsonable

_PALETTE_SIZE = 97
_MAX_QUANTISATION_STEPS = 160  # between an image's colour limits; more would enlarge the page


def encode_figure(rows: Rows) -> list[list[dict[str, object]]]:
    def encode_panel(panel: Panel) -> dict[str, object]:
        fields = {field.name: getattr(panel, field.name) for field in dataclasses.fields(panel)}
        return fields | {"layers": [_encode_layer(layer, panel.log_y) for layer in panel.layers]}

    return convert_to_jsonable([[encode_panel(panel) for panel in row] for row in rows])


def create_data_url(png: bytes) -> str:
    return "data:image/png;base64," + _encode_base64(png)


def _encode_layer(layer: Layer, is_log: bool) -> dict[str, object]:
    if isinstance(layer, Spans):
        if layer.events:  # the page's `EventList` already holds them
            layer = layer._replace(starts=layer.starts[:0], stops=layer.stops[:0])
        return layer._asdict() | {
            "kind": "spans",
            "starts": layer.starts.round(3),
            "stops": layer.stops.round(3),
        }
    if isinstance(layer, Line):
        series = {
            name: _encode_series(getattr(layer, name), is_log) for name in ("y", "low", "high")
        }
        style_fields = {name: getattr(layer, name) for name in ("label", "colour", "style")}
        return (
            style_fields
            | series
            | {"kind": "line", "x": _encode_axis(layer.x, layer.style != "points")}
        )
    if isinstance(layer, Image):
        return _encode_image(layer)
    if isinstance(layer, Closeups):
        segments = [_encode_series(segment, False, "u1") for segment in layer.pieces]
        return {
            "kind": "closeups",
            "starts": layer.starts.round(4),
            "step": layer.step,
            "pieces": segments,
        }
    raise TypeError(f"layer must be Spans, Line, Image or Closeups, not {type(layer).__name__}")


def _encode_axis(x: np.ndarray, allow_grid: bool) -> dict[str, object]:
    """Encode `x` as a start and a step if `allow_grid` is set and it is evenly spaced, and else as its values."""
    step = x[1] - x[0] if len(x) > 1 else 1.0
    if (
        allow_grid
        and len(x) > 2
        and step > 0
        and np.allclose(np.diff(x[:-1]), step, rtol=1e-3)
        and 0 < x[-1] - x[-2] < 1.5 * step
    ):
        return {"start": x[0], "step": (x[-2] - x[0]) / (len(x) - 2)}
    differences = np.diff(x)
    return {
        "values": np.asarray(x, float),
        "turns": bool((differences < 0).any() and (differences > 0).any()),
    }


def _encode_series(
    values: np.ndarray | None, is_log: bool, dtype: str = "<u2"
) -> dict[str, object] | None:
    """Quantise `values`, or their logarithms, to base64 integers over their range. The largest code means NaN."""
    if values is None:
        return None
    with np.errstate(all="ignore"):
        values = np.log10(values) if is_log else np.asarray(values, float)
    finite = np.isfinite(values)
    low, high = (values[finite].min(), values[finite].max()) if finite.any() else (0.0, 0.0)
    missing = np.iinfo(dtype).max
    unit = float(high - low) / (missing - 1) or 1e-6 * abs(float(low)) or 1.0
    codes = np.where(finite, (values - low) / unit + 0.5, missing).astype(dtype)
    return {
        "low": float(f"{low:.8g}"),
        "unit": float(f"{unit:.8g}"),
        "missing": missing,
        "codes": _encode_base64(codes.tobytes()),
    }


def _encode_image(layer: Image) -> dict[str, object]:
    """Quantise every cell, even beyond the colour limits, in round steps of about a hundredth of the
    limits' range.
    """
    values, missing = np.asarray(layer.values, float), np.iinfo(np.uint16).max
    finite = np.isfinite(values)
    low, high = (values[finite].min(), values[finite].max()) if finite.any() else (0.0, 0.0)
    min_step = max(
        np.ptp(layer.limits) / _MAX_QUANTISATION_STEPS, (high - low) / (missing - 2), 1e-300
    )
    decade = 10 ** np.floor(np.log10(min_step))
    unit = decade * next(step for step in (1, 2, 5, 10) if step * decade >= min_step)
    low = unit * np.floor(low / unit)
    codes = np.where(finite, (values - low) / unit + 0.5, missing).astype("<u2").ravel()
    # Adjacent values in time are similar, so their differences compress well.
    planes = np.diff(codes, prepend=np.uint16(0)).astype("<u2").view(np.uint8).reshape(-1, 2).T
    colours = mpl.colormaps[layer.colours](np.linspace(0, 1, _PALETTE_SIZE))
    palette = (
        (np.vstack([colours, mpl.colors.to_rgba(MISSING_COLOUR)]) * 255).round().astype(np.uint8)
    )
    return {
        "kind": "image",
        "extent": layer.extent,
        "limits": layer.limits,
        "label": layer.label,
        "smooth": layer.smooth,
        "shape": values.shape,
        "low": low,
        "unit": unit,
        "missing": missing,
        "codes": _encode_base64(zlib.compress(planes.tobytes(), 4)),
        "palette": _encode_base64(palette.tobytes()),
        "bar": [mpl.colors.to_hex(colour) for colour in colours[:: (_PALETTE_SIZE - 1) // 12]],
    }


def _encode_base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
