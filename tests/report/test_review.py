"""A review from the page to the recomputed tables, in each browser."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from tests.report import browser as browsers
from tests.support import raw_of

NAMES = ["C3", "</script><b>C4"]
TRACE, RASTER = 0, 2


@pytest.fixture(scope="module")
def found():
    signals = [je.simulate.sleep_eeg(jax.random.key(seed), 60).signal for seed in (0, 1)]
    result = je.detect_spindles(raw_of(np.array(signals), 200, NAMES), channels=NAMES)
    assert result.table["channel"].value_counts().tolist() == [6, 6]
    return result


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request, tmp_path_factory):
    profile = tmp_path_factory.mktemp("profile")
    with getattr(browsers, request.param)(profile) as started:
        started.download_to(profile)
        started.downloads = profile
        yield started


@pytest.fixture(scope="module")
def saved(found, tmp_path_factory):
    return found.save(tmp_path_factory.mktemp("found"))


@pytest.fixture
def page(browser, saved):
    browser.open("about:blank")
    browser.open((saved / "report.html").as_uri())
    yield browser
    browser.value("localStorage.clear()")


def text(page, name):
    return page.value(f"element('{name}').textContent")


def drag(page, start, stop, shift=False, panel=TRACE, height=0):
    page.drag(page.place(panel, start, height), page.place(panel, stop, height), shift)


def test_review_round_trip(page, found, saved, cli):
    own = found.table[found.table["channel"] == "C3"]
    (onset, _), (later, length) = own[["onset", "duration"]].to_numpy()[2:4]
    page.press("ArrowRight", "a", "r")  # each goes on to the next
    page.press("ArrowRight", "ArrowUp", shift=True)
    page.press("ArrowRight")
    drag(page, later + length, later + length + 1)
    drag(page, later - 2.5, later - 1.5, shift=True)
    page.press("n", "z", "ArrowRight", "r", "z", "y", "z")
    decided = "1 accepted, 1 rejected, 2 moved, 1 added."
    assert text(page, "decisions") == f"{decided} Not yet exported."
    page.reload()
    assert text(page, "decisions").startswith(decided)
    page.open("about:blank")
    page.open((saved / "report.html").as_uri())
    page.click("#export")
    assert text(page, "decisions") == decided
    (edits := page.downloads / "edits.json").write_text(
        browsers.when_written(page.downloads / f"{found.settings['source']['name']}-edits.json")
    )

    status, output, _ = cli("review", saved, edits, "--out", "diagnose_run")
    assert (status, decided in output) == (0, True)
    reviewed = je.load("diagnose_run")
    table = reviewed.table[reviewed.table["channel"] == "C3"]
    assert table["review"].tolist() == ["accepted", "moved", "added", "moved", *["unreviewed"] * 2]
    wanted = [[onset + 0.1, own["duration"].iloc[2] + 0.1], [later - 2.5, 1], [later, length + 1]]
    np.testing.assert_allclose(table[["onset", "duration"]][1:4], wanted, atol=0.03)
    assert table["amplitude"].iloc[2] < 0.5 * table["amplitude"].iloc[1]
    pd.testing.assert_frame_equal(reviewed.tables["original"], je.load(saved).table)
    page.open(
        (je.load("diagnose_run").save(saved / "again", overwrite=True) / "report.html").as_uri()
    )
    page.press("ArrowRight")
    assert (text(page, "event"), text(page, "decisions")[:10]) == (
        "Event 1 of 6, accepted",
        "0 accepted",
    )


def test_event_steps_start_from_view_and_view_stays_within_recording(page, found):
    drag(page, 28, 45)
    page.press("ArrowRight")
    assert text(page, "event") == "Event 4 of 6"
    page.press(*"." * 12)
    assert page.value("zoom")[1] == pytest.approx(60)
    page.press("Escape", "ArrowLeft", *["ArrowLeft"] * 8, "-", ",")
    assert (text(page, "event"), page.value("zoom")[0]) == ("Event 1 of 6", 0)
    assert page.value("panels.map(({ canvas }) => canvas.view.x)") == [page.value("zoom")] * 3


def test_a_row_or_a_bar_shows_its_event(page, found):
    rows = found.table.index[found.table["channel"] != "C3"]
    page.click("table:has([data-event]) th:nth-child(6)")
    page.click(f"tr[data-event='{rows[1]}']")
    assert (text(page, "event"), page.value("channel")) == ("Event 2 of 6", 1)
    assert page.value("document.querySelector('tr[aria-current]').dataset.event") == str(rows[1])
    page.press("ArrowRight", "Escape")
    assert text(page, "event") == "Event 3 of 6"
    middle = found.table.query("channel == 'C3'").eval("onset + duration / 2").iloc[4]
    drag(page, middle, middle, panel=RASTER, height=1)
    assert (text(page, "event"), page.value("channel")) == ("Event 5 of 6", 0)


def test_a_narrow_window_says_that_columns_are_hidden(page):
    hints = "[...document.querySelectorAll('.sideways')].filter((each) => !each.hidden).length"
    assert page.value(hints) == 0
    page.narrow(640)
    assert page.value(hints) > 0
    page.narrow(1200)
