"""The index page of a batch."""

from typing import NamedTuple

import pandas as pd

from jaxeeg.analysis.comparison.cohort import Cohort
from jaxeeg.errors import format_count
from jaxeeg.report.overview import create_overview_sections, format_report_link
from jaxeeg.report.page import render_page
from jaxeeg.report.spec import Page, Section


class Study(NamedTuple):
    command: str
    recordings: pd.DataFrame  # each one's outcome, quality values and quality warnings
    group: pd.DataFrame  # the summaries, each row with its `folder`
    bands: dict[str, str]  # each band's most common edges
    cohort: Cohort | None = None
    unit: str = ""  # of the cohort's signals

    @property
    def title(self) -> str:
        return f"Study: {self.command}"


def render_study(study: Study) -> str:
    table = study.recordings
    done, failed = (
        table[table["status"].isin(["done", "unchanged"])],
        table[table["status"] == "failed"],
    )
    outliers = done[done["doubts"] != ""]
    counts = f"{format_count(len(table), 'recording')}: {len(done)} analysed, {len(failed)} failed"
    pending_count = len(table) - len(done) - len(failed)
    sections = [
        *(create_overview_sections(study.cohort, study.unit) if study.cohort else ()),
        _create_recordings_section("Failures", failed, {"message": "cause"}, linked=False),
        _create_recordings_section("Outliers in quality", outliers, {"doubts": "why"}),
        _create_recordings_section(
            "Recordings",
            done,
            {
                "minutes": "minutes",
                "channels": "channels",
                "bad_channels": "bad channels",
                "bad_percent": "bad (%)",
                "artefact_percent": "artefacts (% of power)",
                "message": "findings",
            },
        ),
    ]
    metadata = {
        "All numbers": "group.tsv",
        "Each recording's status": "summary.tsv",
        "Tests": "jaxeeg compare",
    }
    if study.bands:
        metadata["Bands"] = ", ".join(f"{name} {edges}" for name, edges in study.bands.items())
    summary = counts + f", {pending_count} not reached" * bool(pending_count) + "."
    return render_page(Page(study.title, metadata, sections, []), [summary])


def _create_recordings_section(
    title: str, rows: pd.DataFrame, columns: dict[str, str], linked: bool = True
) -> Section:
    """Return a table of recordings, linked to their reports. `columns` maps column names to headings."""
    if not len(rows):
        return Section(title, "None.")
    links = list(map(format_report_link, rows["folder"])) if linked else []
    table = rows[["folder", *columns]].rename(columns={"folder": "recording"} | columns)
    return Section(title, table=table, links=links, whole=True)
