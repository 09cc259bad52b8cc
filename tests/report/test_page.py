"""The page, as a browser shows it."""

import dataclasses
import functools
import http.server
import itertools
import re
import threading

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from jaxeeg.analysis.detection import tables
from jaxeeg.report import channels, clock, parts
from jaxeeg.report.page import render_page
from jaxeeg.report.spec import Page, Scalp, Section
from tests.report.browser import chromium
from tests.support import eeg, raw_of

NAMES = ["O2..", "</script><img src=x onerror=alert(1)>"]
TRACE, MAP, CURVES = range(3)  # of a spectrum's panels


@pytest.fixture(scope="module")
def result():
    signals = [eeg(10), eeg(10, seed=1, alpha=60)]
    return je.analyze(raw_of(signals, 200, NAMES), channels=NAMES)


@pytest.fixture(scope="module")
def page(result):
    return je.render_report(result)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as started:
        yield started


@pytest.fixture(scope="module")
def visit(browser, tmp_path_factory):
    """Opens a page from a file, or from a server, whose pages a browser may keep alive for Back."""
    folder, count = tmp_path_factory.mktemp("pages"), itertools.count()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def opened(html, served=False):
            path = folder / f"{next(count)}.html"
            path.write_text(html, "utf-8")
            address = f"http://127.0.0.1:{server.server_port}/{path.name}"
            browser.open(address if served else path.as_uri())
            return path

        yield opened
        server.shutdown()


def pick(browser, index):
    browser.value(f"""element("channel").selectedIndex = {index};
        element("channel").dispatchEvent(new Event("change"))""")
    browser.settle()


def drag(browser, start, stop):
    browser.mouse("Pressed", TRACE, start, 0)
    browser.mouse("Released", TRACE, stop, 0)


def written(browser):
    """The texts that are drawn on each visible panel."""
    return browser.value("""panels.filter(({ canvas }) => canvas.checkVisibility()).map((each) => {
        const texts = [];
        each.canvas.getContext("2d").fillText = (text) => texts.push(text);
        drawPanel(each);
        return texts; })""")


def test_the_page_is_offline_and_keeps_names_as_text(page):
    assert not re.search(r"""(src|href)=["'](?!data:)|https?://""", page)
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page


def test_a_click_sorts_a_table_by_number(browser, visit):
    table = pd.DataFrame({"name": list("abcd"), "alpha": [9.0, np.nan, 100.0, -3.0]})
    visit(render_page(Page("", {"": ""}, [Section("", table=table)], []), []))
    click = """document.querySelectorAll("th")[1].click(),
        [...document.querySelectorAll("tbody tr")].map((row) => row.cells[0].textContent).join("")"""
    assert [browser.value(click), browser.value(click)] == ["cadb", "dacb"]


def test_chromium_draws_every_panel(page, browser, visit):
    visit(page)
    browser.value("element('folded').open = true")
    pick(browser, 0)
    drag(browser, 2, 6)
    inked = browser.value("""panels.map(({ canvas }) => {
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        const inked = new Uint32Array(pixels.buffer).filter((_, i) => pixels[4 * i + 3] && pixels[4 * i] < 220);
        return 400 * inked.length / pixels.length; })""")
    assert len(inked) == 6
    assert min(inked) > 2
    assert inked[MAP] > 50


@pytest.mark.parametrize("way", ["back", "back to a page kept alive", "reload"])
def test_controls_and_plots_agree_after_leaving_the_page(result, page, browser, visit, way):
    alive = "alive" in way
    visit(page, served=alive)
    assert browser.value("element('channel').selectedIndex") == 1
    pick(browser, 0)
    drag(browser, 2, 6)
    browser.value("element('folded').open = window.survived = true")
    browser.settle()
    if way != "reload":
        visit("<p>Elsewhere", served=alive)
    browser.go("location.reload()" if way == "reload" else "history.back()")
    assert browser.value("Boolean(window.survived)") == alive
    assert browser.value("element('channel').value") == "O2"
    assert browser.value("panels[0].canvas.view.x") == pytest.approx([2, 6], abs=0.02)
    assert not browser.value("element('whole').hidden")
    texts = written(browser)
    assert len(texts) == 6
    assert all(any(re.match("O2($|: )", text) for text in each) for each in texts)
    alpha = re.search(r"alpha 7–13 Hz: (\S+)", browser.mouse("Moved", CURVES, 4, 1))
    assert float(alpha[1]) == pytest.approx(result.band_power(7, 13)[0, 40], rel=0.006)


def test_overwritten_page_discards_saved_view(result, page, browser, visit):
    path = visit(page)
    pick(browser, 0)
    drag(browser, 2, 6)
    path.write_text(je.render_report(with_settings(result, interpolated={"O2..": "flat"})), "utf-8")
    browser.go("location.reload()")
    assert browser.value("[element('channel').selectedIndex, zoom]") == [1, None]


def test_readout_shows_data_values_not_pointer_position(result, page, browser, visit):
    visit(page)
    low, high = browser.value(f"panels[{CURVES}].canvas.view.y")
    readouts = {browser.mouse("Moved", CURVES, 7.3, y) for y in (low + 0.1, high - 0.1)}
    assert len(readouts) == 1
    found = re.findall(r"\w+ (\S+)–(\S+) Hz: (\S+) µV²", readouts.pop())
    assert [edges for *edges, _ in found[-2:]] == [["13", "30"], ["30", "35"]]
    for start, stop, power in np.array(found, float):
        assert power == pytest.approx(result.band_power(start, stop)[1, 73], rel=0.006)
    for x, y in [(-0.2, low + 0.1), (10.2, low + 0.1), (5, high + 0.1), (5, low - 0.1)]:
        assert browser.mouse("Moved", CURVES, 5, low + 0.1)
        assert browser.mouse("Moved", CURVES, x, y) == ""


def test_spectrogram_readout_shows_values_beyond_colour_limits(result, page, browser, visit):
    visit(page)
    level = 10 * np.log10(result.power[1, 1:-1, 1:-1])
    for place in (np.nanargmax(level), np.nanargmin(level), level.size // 3):
        row, column = np.unravel_index(place, level.shape)
        freq, time = result.freqs[row + 1], result.times[column + 1]
        readout = browser.mouse("Moved", MAP, time, freq)
        found = re.search(r"Frequency (\S+) Hz · (\S+) dB re 1 µV²/Hz", readout)
        assert float(found[1]) == freq
        assert float(found[2]) == pytest.approx(level[row, column], abs=0.251)


def test_panels_that_ignore_zoom_are_labelled(page, browser, visit):
    visit(page)
    assert not any("(ignores the zoom)" in texts for texts in written(browser))
    drag(browser, 2, 6)
    assert ["(ignores the zoom)" in texts for texts in written(browser)] == [0, 0, 0, 1]


def test_zoomed_event_replaces_envelope_with_samples(browser, visit, monkeypatch):
    for module in (tables, parts):
        monkeypatch.setattr(module, "MAX_FULL_TRACE_VALUES", 500)
    monkeypatch.setattr(clock, "MIN_CLOCK_SECONDS", 60)
    found = je.detect_spindles(
        je.simulate.sleep_eeg(jax.random.key(0), 60, amplitude=60).signal, fs=200
    )
    visit(je.render_report(found))
    outline = r"Time 0:00:30.0 \(30.0 s\) · Signal \S+ to \S+ µV"
    assert re.match(outline, browser.mouse("Moved", TRACE, 30, 0))
    assert browser.value("clock(3725, 1)") == "1:02:05.0"
    browser.value("element('later').click()")
    browser.go("location.reload()")
    assert browser.value("element('event').textContent") == f"Event 1 of {len(found)}"
    styles, crests = browser.value("""{
        const { canvas, panel } = panels[0], lines = layersOf(panel).filter((layer) => layer.kind === "line");
        const { x, y } = rounded(lines[0], canvas.view), values = decode(y);
        const crests = [...values.keys()].filter((i) => values[i] > Math.max(values[i - 1], values[i + 1]));
        [lines.map((line) => line.style), crests.map((i) => x.start + i * x.step)] }""")
    assert styles == ["signal"]
    onset, duration = found.table.loc[0, ["onset", "duration"]]
    inside = [time for time in crests if 0.2 < (time - onset) / duration < 0.8]
    assert 1 / np.diff(inside).mean() == pytest.approx(13, abs=0.5)
    assert re.search(r"Signal \S+ µV · spindle$", browser.mouse("Moved", TRACE, inside[0], 0))


def with_settings(result, **more):
    return dataclasses.replace(result, settings=result.settings | more)


def test_plots_name_the_channel_without_its_padding(result, page):
    figure = result.plot("O2")
    assert figure.get_suptitle() == "Time-varying spectrum: O2"
    assert [axes.get_title("left").split(":")[0] for axes in figure.axes] == ["O2"] * 4
    assert "<option>O2</option>" in page
    assert "<td>O2..</td>" in page
    assert channels.strip_padding(["Cz.", "Cz..", "..", "T7."]) == ["Cz.", "Cz..", "..", "T7"]


def test_faulty_channels_are_named_and_a_bad_one_does_not_open_the_page(result):
    faulty = with_settings(
        result,
        bad_channels={NAMES[1]: "noisy"},
        interpolated={"O2..": "flat"},
    )
    page = je.render_report(faulty)
    assert "alert(1)&gt; (bad)</option>" in page
    notes = " ".join(re.findall('<p class="warning">(.*)</p>', page))
    assert re.search(r"Bad .*&gt; \(noisy\).*Interpolated .*O2 \(flat\)", notes)
    assert faulty.plot().get_suptitle().endswith("O2 (interpolated)")


def test_fault_named_in_warning_is_not_repeated(result):
    said = with_settings(
        result, bad_channels={"O2..": "noisy"}, warnings=["bad channels: O2.. (noisy)"]
    )
    assert je.render_report(said).count("(noisy)") == 1


@pytest.mark.parametrize(
    ("passband", "outside"), [([8, 12.5], [1, 0, 1]), ([4, None], [1, 0, 0]), ([0, 20], [0, 0, 1])]
)
def test_mean_spectrum_marks_stopbands(result, browser, visit, passband, outside):
    visit(je.render_report(with_settings(result, passbands={NAMES[1]: passband})))
    readouts = [browser.mouse("Moved", 3, freq, 1) for freq in (2, 10, 30)]
    assert ["outside the passband" in readout for readout in readouts] == outside


def test_a_band_without_values_is_left_out(result, browser, visit):
    blank = {name: result.tables[name].assign(alpha=np.nan) for name in ("bands", "summary")}
    visit(je.render_report(dataclasses.replace(result, tables=result.tables | blank)))
    named = re.findall(r"(\w+) \S+ Hz:", browser.mouse("Moved", CURVES, 5, 1))
    assert named == ["delta", "theta", "beta", "gamma"]


def test_a_bad_channel_sets_no_topographys_scale():
    names = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
    signals = np.array([eeg(10, seed=seed) for seed in range(10)])
    signals[4] *= 3
    loud = je.analyze(raw_of(signals, 200, names))
    loud.plot()  # makes its page known

    def ranges(bad):
        scalps = parts.page_of(with_settings(loud, bad_channels=bad)).before[0].figure[0]
        assert [type(panel.layers[0]) for panel in scalps] == [Scalp] * 5
        return [np.ptp(panel.layers[0].limits) for panel in scalps]

    assert min(ranges({})) > 8
    assert max(ranges({"C3": "noisy"})) < 3
