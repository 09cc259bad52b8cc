"""A compact view of a stream on a terminal."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from jaxeeg.cli.console import format_single_line

_MAX_CHANNELS, _MAX_EVENTS, _BAR_WIDTH = 12, 5, 16


@contextlib.contextmanager
def display_live_view(
    name: str, channels: list[str], bands: list[str], phase: bool
) -> Iterator[Callable[[list[dict[str, Any]]], None]]:
    """Show the latest values and events on the terminal, and yield a function that takes the stream's new records."""
    latest_records: dict[str, Any] = {}
    events: deque[str] = deque(maxlen=_MAX_EVENTS)

    def render_view() -> Group:
        table = Table(box=None, pad_edge=False)
        table.add_column("channel")
        fields = {name: name for name in bands} | ({"centre_frequency": "wave Hz"} if bands else {})
        fields |= {name: name for name in ("phase", "uncertainty", "amplitude") if phase}
        for heading in fields.values():
            table.add_column(Text(heading), justify="right", min_width=6)
        bar_band = "alpha" if "alpha" in bands else next(iter(bands), "")
        table.add_column(Text(bar_band and f"{bar_band}'s share"))
        for channel in channels[:_MAX_CHANNELS]:
            record = latest_records.get(channel, {})
            cells = map(record.get, fields)
            fraction = (record.get(bar_band) or 0) / (
                sum(record.get(band) or 0 for band in bands) or 1
            )
            formatted_cells = (
                "–" if cell is None else f"{cell:.{int(cell < 100)}f}" for cell in cells
            )
            table.add_row(
                Text(format_single_line(channel)[:16]),
                *formatted_cells,
                "█" * round(_BAR_WIDTH * fraction),
            )
        truncation_note = (
            f", first {_MAX_CHANNELS} of {len(channels)} channels"
            if len(channels) > _MAX_CHANNELS
            else ""
        )
        time = latest_records.get(channels[0], {}).get("time", 0)
        readiness_text = (
            f"  readiness {latest_records['']['score']:+.1f}" if "" in latest_records else ""
        )
        title = Text(
            format_single_line(
                f"{name}: {time:.1f} s, power in µV²{truncation_note}. Ctrl-C ends.{readiness_text}"
            ),
            style="bold",
        )
        return Group(title, table, *map(Text, list(events)))

    def add_records(records: list[dict[str, Any]]) -> None:
        for record in records:
            if record["type"] in ("bands", "readiness", "phase"):
                latest_records.setdefault(record.get("channel", ""), {}).update(record)
            elif record["type"] in ("change", "trigger"):
                events.append(
                    format_single_line("{time:.2f} s: {type} on {channel}".format(**record))
                )
            elif "onset" in record:
                events.append(
                    format_single_line(
                        "{onset:.1f} s: {type} on {channel}, {duration:.1f} s".format(**record)
                    )
                )

    with Live(get_renderable=render_view, refresh_per_second=8):
        yield add_records
