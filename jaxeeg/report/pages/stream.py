"""The report of `stream`."""

from jaxeeg.analysis.stream import StreamEvents
from jaxeeg.report import parts
from jaxeeg.report.events import create_raster_sections
from jaxeeg.report.spec import BLUE, GREEN, INK, ORANGE, RED, Page, Section

_COLOURS = {"alpha": RED, "spindle": BLUE, "departure": ORANGE, "change": INK, "trigger": GREEN}


@parts.page_of.register
def build_stream_page(result: StreamEvents) -> Page:
    tables = [Section("Summary", table=result.summary()), Section("Events", table=result.table)]
    return Page(
        "Live events" if result.sought else "Live phase",
        parts.format_recording_metadata(result),
        create_raster_sections(result, {name: _COLOURS[name] for name in result.sought}),
        [*(tables if result.sought else []), *_create_phase_sections(result)],
    )


def _create_phase_sections(result: StreamEvents) -> list[Section]:
    if "phase" not in result.tables:
        return []
    table = result.phase.groupby("channel", as_index=False, sort=False).agg(
        records=("time", "size"),
        with_a_phase=("phase", "count"),
        calibrated=("calibrated", "sum"),
        amplitude=("amplitude", "median"),
        uncertainty=("uncertainty", "median"),
    )
    caption = (
        f"Counts of records, and the median amplitude in {result.unit} and uncertainty in radians. "
        "phase.tsv has every record."
    )
    return [Section("Phase", caption, table=table)]
