"""A result as a figure, or as one offline HTML page."""

import dataclasses
import importlib.resources
import json
import re
import sys
import zlib
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxeeg import __version__
from jaxeeg.analysis.table import PAGES
from jaxeeg.io.channels.names import find_channel_index
from jaxeeg.options import Option
from jaxeeg.report import channels, clock
from jaxeeg.report.draw import PrintFigure, draw_figure, encode_png
from jaxeeg.report.encode import create_data_url, encode_figure
from jaxeeg.report.parts import create_sleep_sections, page_of
from jaxeeg.report.spec import Page, Panel, Rows, Section
from jaxeeg.results.result import Result
from jaxeeg.results.storage import convert_to_jsonable
from jaxeeg.runtime.context import report_progress

_MAX_TABLE_ROWS = 300
_WIDTH_OPTION = Option("", within=(50, 1000, "[]"))
_SCRIPTS = ("explorer.js", "readout.js", "events.js", "controls.js", "review.js")


def plot(result: Result, channel: str | None = None, width: float | None = None) -> Figure:
    """A result's main figure, as a matplotlib Figure. `result.plot()` does the same.

    If pyplot has been imported, the figure is pyplot's, so that `plt.show()` shows it.

    Args:
        result: Of any analysis.
        channel: By default the most telling one.
        width: For print, in mm.

    Returns:
        A matplotlib Figure.

    Example:
        je.plot(je.detect_spindles("night.edf")).savefig("spindles.png")
    """
    pyplot = sys.modules.get("matplotlib.pyplot")
    return _draw_main_figure(
        result,
        _build_page(result),
        channel,
        width,
        pyplot and pyplot.figure(FigureClass=PrintFigure),
    )


def figures(
    result: Result, channel: str | None = None, width: float | None = None
) -> dict[str, Figure]:
    """Every figure of a result's report, by name. Saved as SVG or PDF, their text stays editable.

    Args:
        result: Of any analysis.
        channel: Of the figure named `channel`; by default the most telling one.
        width: For print, in mm: about 89 for a journal's column, and 183 for its page.

    Returns:
        matplotlib Figures by name.

    Example:
        for name, figure in je.figures(je.detect_spindles("night.edf"), width=89).items():
            figure.savefig(f"{name}.pdf")
    """
    page, named_figures = _build_page(result), dict[str, Figure]()
    _WIDTH_OPTION.check("width", width)
    if page.explore and result.channels:
        named_figures["channel"] = _draw_main_figure(
            result, page._replace(main=()), channel, width, None
        )
    for section in (*page.before, *page.after):
        if section.figure or section.drawn:
            name = "-".join(re.findall(r"[a-z0-9]+", section.title.lower())[:8]) or "figure"
            name += f"-{len(named_figures)}" * (name in named_figures)
            named_figures[name] = (
                section.drawn() if section.drawn else draw_figure(section.figure, width=width)
            )
    return named_figures or {"main": _draw_main_figure(result, page, channel, width, None)}


def _draw_main_figure(
    result: Result, page: Page, channel: str | None, width: float | None, figure: Any
) -> Figure:
    """Draw the result's main figure, or one channel's. A print figure has no title, since it gets a caption."""
    _WIDTH_OPTION.check("width", width)
    title, rows = page.title, page.main
    if not rows or channel is not None:
        if page.explore is None or not result.channels:
            rows = next(
                (section.figure for section in page.before if section.figure),
                [[_create_placeholder_panel(result)]],
            )
        else:
            index = (
                page.first_channel
                if channel is None
                else find_channel_index(channel, result.channels)
            )
            label = channels.format_labels(result)[index]
            rows, title = _label_panels(page.explore(index), label), f"{title}: {label}"
            rows = [row for row in rows if not row[0].folded] or rows
    return draw_figure(rows, "" if width else title, figure, width)


def render_report(result: Result) -> str:
    """The self-contained page that `result.save` writes as report.html.

    Args:
        result: Of any analysis.

    Returns:
        HTML that needs no network.

    Example:
        page = je.render_report(je.detect_spindles("night.edf"))
    """
    report_progress("Drawing the report", 0.0)
    page = _build_page(result)
    explorer, labels = None, channels.format_labels(result)
    if page.explore and result.channels:
        explorer = {
            "first": page.first_channel,
            "clock_steps": clock.STEPS,
            "figures": [
                encode_figure(_label_panels(page.explore(n), label))
                for n, label in enumerate(labels)
            ],
            "events": page.events
            and convert_to_jsonable(page.events._replace(rows=page.events.rows.round(4))._asdict()),
        }
        # The checksum ties the browser's saved view to this page, and not to a later one at the same path.
        explorer["stamp"] = zlib.crc32(json.dumps(explorer).encode())
    notes = {name: result.settings.get(name, []) for name in ("warnings", "inferred")}
    notes["faults"] = channels.format_fault_notes(result)
    summary = result.describe().splitlines()
    html = render_page(
        page,
        summary,
        channels=labels,
        explorer=explorer,
        in_batch="batch" in result.settings,
        **notes,
    )
    report_progress("Drawing the report", 1.0)
    return html


def render_page(page: Page, summary: list[str], **template_variables: object) -> str:
    """Return the HTML of `page`, with its styles, scripts and figures inlined."""
    assets = importlib.resources.files("jaxeeg.report") / "assets"
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string((assets / "page.html").read_text("utf-8")).render(
        page=page,
        summary=summary,
        sections=[
            _render_section(section)
            for section in (*page.before, *page.after)
            if not section.explored
        ],
        style=(assets / "page.css").read_text("utf-8"),
        script="\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS),
        sorting=(assets / "tables.js").read_text("utf-8"),
        version=__version__,
        **template_variables,
    )


def _build_page(result: Result) -> Page:
    """Import the module that registers the result's page, and build it. A user-defined result gets the
    default page.
    """
    analysis_names = (
        getattr(result_class, "analysis", "") for result_class in type(result).__mro__
    )
    for module in ("plain", *(PAGES[name] for name in analysis_names if name in PAGES)):
        importlib.import_module(f"jaxeeg.report.pages.{module}")
    result._refresh_derived_tables()
    page, is_good = page_of(result), channels.get_good_mask(result)
    page = page._replace(after=[*create_sleep_sections(result), *page.after])
    if len(is_good) and not is_good[page.first_channel]:
        return page._replace(first_channel=int(is_good.argmax()))
    return page


def _label_panels(rows: Rows, label: str) -> Rows:
    """Return `rows` with the channel's `label` on each panel whose `channel` is None."""
    short_label = label if len(label) <= 40 else f"{label[:20]}…{label[-19:]}"
    return [
        [
            dataclasses.replace(panel, channel=short_label) if panel.channel is None else panel
            for panel in row
        ]
        for row in rows
    ]


def _create_placeholder_panel(result: Result) -> Panel:
    return Panel([], title=result.describe())


def _render_section(section: Section) -> dict[str, object]:
    """Return the template's variables for `section`, with its figure as a PNG data URL and its table as text."""
    content: dict[str, object] = {"title": section.title, "caption": section.caption}
    if section.figure or section.drawn:
        figure = section.drawn() if section.drawn else draw_figure(section.figure)
        content["image"] = create_data_url(encode_png(figure))
        content["dots"] = (
            list(figure.locate_named_points()) if isinstance(figure, PrintFigure) else []
        )
    if (table := section.table) is not None:
        content["columns"] = [
            (str(name).replace("_", " "), table[name].dtype.kind in "fi") for name in table
        ]
        max_rows = len(table) if section.whole else _MAX_TABLE_ROWS
        cells = [_format_cells(name, table[name].head(max_rows)) for name in table]
        content["rows"], content["links"] = list(zip(*cells, strict=True)), section.links
        content["events"] = section.events
        content["more"] = max(len(table) - max_rows, 0)
    return content


def _format_cells(name: str, column: pd.Series) -> list[str]:
    """Format a column as text, with a precision chosen from its name and its median magnitude."""
    if column.dtype.kind != "f":
        return [str(value) for value in column]
    median_magnitude = column[np.isfinite(column) & (column != 0)].abs().median()
    if name.startswith(("onset", "duration", "start", "stop", "peak", "trough", "crest", "new_")):
        format_spec = ".2f"
    elif name in ("p", "p_uncorrected"):
        format_spec = ".3f" if column.min() >= 0.001 else ".2g"
    else:
        format_spec = (
            ".3g"
            if not 0.01 <= median_magnitude < 1e6
            else f".{int(np.clip(2 - np.floor(np.log10(median_magnitude)), 0, 3))}f"
        )
    return [format(value, format_spec) if np.isfinite(value) else "–" for value in column]
