"""Draws figure specifications with matplotlib, without changing pyplot's state."""

import io
import itertools
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from scipy import signal as dsp

from jaxeeg.io.channels.positions import select_or_create_info
from jaxeeg.report.channels import strip_padding
from jaxeeg.report.clock import ClockFormatter, ClockLocator
from jaxeeg.report.spec import (
    BLUE,
    GREY,
    INK,
    RED,
    Arrows,
    Closeups,
    Image,
    Line,
    Panel,
    Rose,
    Rows,
    Scalp,
    Spans,
)

WIDTH_INCHES = 11.0
MISSING_COLOUR = "#e3e5e8"
_HEAD_SPHERE = 0, 0.015, 0, 0.105  # its centre and radius, in metres
_BROW_HEIGHT = 0.03  # metres above the ears
_MAX_UPSAMPLED_LENGTH, _MAX_ENVELOPE_COLUMNS = 100_000, 4000
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # automatic placement would measure every tick again
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "agg.path.chunksize": 10_000,
}
_PRINT_STYLE = {"font.size": 7, "axes.titlesize": 7.5, "legend.fontsize": 6, "axes.linewidth": 0.6}
_EDITABLE_TEXT_STYLE = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}
_CHARACTERS_PER_INCH = 17  # in the print style
_MIN_DENSE_ELECTRODES = 32  # from which a topography is extrapolated over the whole head
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.3},
    "thin": {"linewidth": 0.5},
    "signal": {"linewidth": 0.5},
    "dashed": {"linewidth": 1.0, "linestyle": "--"},
    "bar": {"linewidth": 4, "solid_capstyle": "butt"},
    "points": {"linestyle": "", "marker": "o"},
    "stipple": {"linestyle": "", "marker": ".", "markersize": 1.5},
}

_style_lock = threading.Lock()  # all threads share matplotlib's rcParams


class PrintFigure(Figure):
    """A figure whose text stays editable in SVG and PDF."""

    style: Any = _STYLE
    named_lines: Sequence[tuple[Axes, Line]] = ()  # the lines whose points have names

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with (
            _style_lock,
            mpl.rc_context(self.style | _EDITABLE_TEXT_STYLE),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            super().savefig(*arguments, **options)

    def locate_named_points(self) -> Iterator[tuple[float, float, str, str]]:
        """Yield each named point's percent from the left and from the top, its name and any link. Call
        after drawing.
        """
        for axes, line in self.named_lines:
            points = (axes.transData + self.transFigure.inverted()).transform(np.c_[line.x, line.y])
            for (x, y), name, link in itertools.zip_longest(points, line.names, line.links):
                if np.isfinite(x + y):
                    yield round(100 * x, 2), round(100 * (1 - y), 2), name, link


def draw_figure(
    rows: Rows, title: str = "", figure: PrintFigure | None = None, width: float | None = None
) -> PrintFigure:
    """Draw rows of panels. A `width` in mm selects the print style: smaller type, and rows split to fit."""
    inches, height_scale, style = WIDTH_INCHES, 1.0, _STYLE
    if width:
        inches, height_scale, style = width / 25.4, 0.75, _STYLE | _PRINT_STYLE
        rows = [part for row in rows for part in _split_row(row, inches)]
    heights = [height_scale * max(panel.height for panel in row) for row in rows]
    with _style_lock, mpl.rc_context(style):
        figure = figure or PrintFigure()
        figure.style, named_lines = style, []
        figure.set_size_inches(inches, sum(heights) + 0.35 * len(rows) + 0.3 * bool(title))
        figure.set_layout_engine("constrained")
        columns = int(np.lcm.reduce([len(row) for row in rows]))
        grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
        shared_time_axes = None
        for row_index, row in enumerate(rows):
            column_span = columns // len(row)
            for column_index, panel in enumerate(row):
                axes = figure.add_subplot(
                    grid[row_index, column_index * column_span : (column_index + 1) * column_span],
                    sharex=shared_time_axes if panel.timeline else None,
                    polar=any(isinstance(layer, Rose) for layer in panel.layers),
                )
                shared_time_axes = shared_time_axes or (axes if panel.timeline else None)
                if inches / len(row) < 4 and axes.name != "polar":
                    axes.locator_params("x", nbins=5)
                _draw_panel(axes, panel, inches / len(row) if width else None)
                named_lines += [
                    (axes, layer)
                    for layer in panel.layers
                    if isinstance(layer, Line) and len(layer.names)
                ]
        if title:
            figure.suptitle(escape_text(title), x=0.01, ha="left", fontweight="bold")
        figure.named_lines = named_lines
    return figure


def _split_row(row: Sequence[Panel], inches: float) -> Iterator[Sequence[Panel]]:
    """Split `row` evenly into rows that fit a width of `inches`."""
    has_images = any(isinstance(layer, Image) for panel in row for layer in panel.layers)
    max_columns = max(int(inches / (2.2 if has_images else 1.7)), 1)
    size = -(-len(row) // -(-len(row) // max_columns))
    return (row[start : start + size] for start in range(0, len(row), size))


def encode_png(figure: Figure, dpi: int = 130) -> bytes:
    content = io.BytesIO()
    with _style_lock, mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        # `savefig` would draw the figure a second time for the layout.
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(content, pil_kwargs={"compress_level": 4})
    return content.getvalue()


def escape_text(text: str) -> str:
    """Escape `text` so that matplotlib neither typesets it as mathematics nor hides it from a legend."""
    return " ".join(text.split()).replace("$", r"\$").removeprefix("_")


def _draw_panel(axes: Axes, panel: Panel, inches: float | None) -> None:
    """Draw `panel` on `axes`. For print, `inches` is the width to which its texts are wrapped."""

    def wrap_text(text: str) -> str:
        return (
            textwrap.fill(escape_text(text), int(_CHARACTERS_PER_INCH * (inches - 0.3)))
            if inches
            else escape_text(text)
        )

    for layer in panel.layers:
        if isinstance(layer, Line):
            _draw_line(axes, layer)
        elif isinstance(layer, Spans):
            if len(layer.starts):
                axes.broken_barh(
                    list(zip(layer.starts, layer.stops - layer.starts, strict=True)),
                    (0, 1),
                    transform=axes.get_xaxis_transform(),
                    color=layer.colour,
                    alpha=0.3,
                    linewidth=0.3,
                    label=escape_text(layer.label),
                )
        elif isinstance(layer, Rose):
            _draw_rose(axes, layer)
        elif isinstance(layer, Arrows):
            _draw_arrows(axes, layer)
        elif not isinstance(layer, Closeups):
            mappable = (
                _draw_image(axes, layer) if isinstance(layer, Image) else _draw_scalp(axes, layer)
            )
            if layer.label:
                colour_bar_axes = axes.inset_axes(
                    (1.02, 0.1, 0.04, 0.8)
                    if isinstance(layer, Scalp)
                    else (1.01, 0, 0.03 if layer.smooth or inches else 0.015, 1)
                )
                axes.figure.colorbar(mappable, cax=colour_bar_axes, label=escape_text(layer.label))
    title = ": ".join(filter(None, [panel.channel, panel.title]))
    axes.set(
        xlabel=wrap_text(panel.x_label),
        ylabel=_format_y_label(panel, bool(inches)),
        title=wrap_text(title),
    )
    if panel.clock:
        axes.xaxis.set(major_locator=ClockLocator(), major_formatter=ClockFormatter())
    if panel.log_x:
        _set_log_x_axis(axes)
    if panel.log_y:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # no positive values: an empty panel
            axes.set_yscale("log")
    if panel.x_limits:
        axes.set_xlim(panel.x_limits)
    if panel.y_limits:
        axes.set_ylim(panel.y_limits)
    if panel.y_names:
        tick_step = len(panel.y_names) // 70 + 1
        names = [escape_text(name)[:36] for name in strip_padding(panel.y_names)[::tick_step]]
        axes.set_yticks(
            range(0, len(panel.y_names), tick_step),
            names,
            size="small" if len(names) > 24 else "medium",
        )
    if panel.x_names:
        names = [escape_text(name)[:24] for name in strip_padding(panel.x_names)]
        is_rotated = len(names) * max(map(len, names)) > (
            _CHARACTERS_PER_INCH * inches - 8 if inches else 110
        )
        axes.set_xticks(
            range(len(names)),
            names,
            rotation=90 * is_rotated,
            size="small" if len(names) > 24 else "medium",
        )
    if labels := axes.get_legend_handles_labels()[1]:
        legend_options = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 1),
            "ncols": len(labels),
            "borderaxespad": 0,
        }
        if inches and inches < 5 and panel.timeline:  # in rows, between the title and the axes
            legend_options["ncols"] = 2
            axes.set_title(wrap_text(title), pad=4 + 9 * -(-len(labels) // 2))
        axes.legend(**(legend_options if panel.timeline else {}))


def _format_y_label(panel: Panel, is_for_print: bool) -> str:
    label = escape_text(panel.y_label)
    return (
        textwrap.fill(label, max(int(0.75 * _CHARACTERS_PER_INCH * panel.height), 12))
        if is_for_print
        else label
    )


def _set_log_x_axis(axes: Axes) -> None:
    """Make the x axis logarithmic with decimal tick labels, since matplotlib's 2 × 10² and 3 × 10² overlap."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    axes.xaxis.set(
        major_locator=MaxNLocator(4) if high < 6 * low else steps,
        major_formatter=StrMethodFormatter("{x:g}"),
        minor_formatter=NullFormatter(),
    )


def _draw_line(axes: Axes, line: Line) -> None:
    x, y = line.x, line.y
    if line.style == "band" and line.high is not None:
        starts = np.arange(0, len(x), -(-len(x) // _MAX_ENVELOPE_COLUMNS))
        low, high = np.fmin.reduceat(y, starts), np.fmax.reduceat(line.high, starts)
        axes.fill_between(x[starts], low, high, color=line.colour, lw=0)
        return
    if line.style == "signal" and 1 < len(x) <= _MAX_UPSAMPLED_LENGTH:
        upsampled = dsp.resample_poly(np.nan_to_num(y), 3, 1)
        x = x[0] + np.arange(len(upsampled)) * (x[1] - x[0]) / 3
        y = np.where(np.repeat(np.isnan(y), 3), np.nan, upsampled)
    style: dict[str, Any] = {"markersize": 4 if len(x) < 200 else 1.5} | _LINE_STYLES[line.style]
    axes.plot(x, y, color=line.colour, label=escape_text(line.label), **style)
    if line.low is not None and line.high is not None:
        axes.fill_between(x, line.low, line.high, color=line.colour, alpha=0.22, lw=0)


def _draw_image(axes: Axes, layer: Image) -> AxesImage:
    return axes.imshow(
        layer.values,
        extent=layer.extent,
        origin="lower",
        aspect="auto",
        interpolation="bilinear" if layer.smooth else "nearest",
        cmap=mpl.colormaps[layer.colours].with_extremes(bad=MISSING_COLOUR),
        vmin=layer.limits[0],
        vmax=layer.limits[1],
    )


def _draw_rose(axes: Any, layer: Rose) -> None:
    """Draw a polar histogram of phases. The mean vector reaches the outer circle if all phases are equal."""
    counts, edges = np.histogram(layer.phases, np.linspace(-np.pi, np.pi, 13))
    axes.bar(edges[:-1], counts, np.pi / 6, align="edge", color=BLUE, alpha=0.5, edgecolor="white")
    mean, max_count = np.exp(1j * layer.phases).mean(), counts.max()
    arrow = {"arrowstyle": "-|>", "color": RED, "lw": 2, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", (np.angle(mean), abs(mean) * max_count), (0, 0), arrowprops=arrow)
    axes.set(ylim=(0, max_count), theta_zero_location="N", theta_direction=-1, rlabel_position=135)
    axes.set_xticks(np.arange(4) * np.pi / 2, layer.names)
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True, prune="lower"))


def _draw_arrows(axes: Axes, layer: Arrows) -> None:
    """Draw connections in an azimuthal equidistant projection about the vertex. The outline is at the brow."""
    x, y, z = (layer.positions - _HEAD_SPHERE[:3] - (0, 0, _BROW_HEIGHT)).T
    points = np.arctan2(np.hypot(x, y), z) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    points = np.c_[points.real, points.imag]
    circle = np.linspace(0, 2 * np.pi, 100)
    axes.plot(np.cos(circle), np.sin(circle), [-0.1, 0, 0.1], [0.995, 1.1, 0.995], color=GREY, lw=1)
    for (source, target), weight in zip(layer.pairs, layer.weights, strict=True):
        style = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.15",
            "shrinkA": 6,
            "shrinkB": 6,
        }
        appearance = {"color": BLUE, "lw": 0.4 + 2.4 * weight, "alpha": 0.35 + 0.55 * weight}
        axes.annotate("", points[target], points[source], arrowprops=style | appearance)
    for name, (label_x, label_y) in zip(layer.names, points, strict=True):
        axes.text(
            label_x,
            label_y,
            escape_text(name)[:8],
            size=7,
            color=INK,
            ha="center",
            va="center",
            zorder=5,
        )
    half_width = max(1.12, np.abs(points).max() + 0.1)
    axes.set(xlim=(-half_width, half_width), ylim=(-half_width, half_width), aspect="equal")
    axes.set_axis_off()


def _draw_scalp(axes: Axes, layer: Scalp) -> AxesImage:
    import mne

    info = select_or_create_info(
        None, [str(index) for index in range(len(layer.values))], layer.positions
    )
    options = {"cmap": layer.colours, "vlim": layer.limits, "contours": 0, "res": 64}
    # A sparse montage says nothing about distant positions, so it is extrapolated only locally.
    xy_offsets = layer.positions[:, :2] - _HEAD_SPHERE[:2]
    covers_head = (
        len(xy_offsets) >= _MIN_DENSE_ELECTRODES
        and min(xy_offsets.max(axis=0).min(), -xy_offsets.min(axis=0).max()) > 0.06
    )
    options |= {"extrapolate": "head" if covers_head else "local", "mask": layer.marked}
    options["mask_params"] = {
        "marker": "o",
        "markerfacecolor": "w",
        "markersize": 3,
        "markeredgewidth": 0.4,
    }
    return mne.viz.plot_topomap(
        layer.values, info, axes=axes, show=False, sphere=_HEAD_SPHERE, **options
    )[0]
