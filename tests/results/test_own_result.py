"""A user's own kind of result saves, loads and draws."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import jaxeeg as je
from jaxeeg.analysis.loading import find_result_class
from jaxeeg.analysis.table import ANALYSES, PAGES
from jaxeeg.report.draw import encode_png
from jaxeeg.report.encode import create_data_url

STORED = Path(__file__).parents[1] / "stored"
TABLE = pd.DataFrame({"second": [0, 1, 2], "<b>rms": [3.0, 5.0, 4.0]})


class Loudness(je.Result):
    analysis = "loudness"


def test_subclass_needs_only_analysis_name(tmp_path):
    result = Loudness({}, {"summary": TABLE}, {"more": {"x": np.arange(3)}})
    assert_array_equal(result.plot().axes[0].lines[0].get_ydata(), [3, 5, 4])
    page = (result.save(tmp_path) / "report.html").read_text()
    assert "&lt;b&gt;rms" in page
    again = je.load(tmp_path)
    assert type(again) is Loudness
    pd.testing.assert_frame_equal(again.summary(), TABLE)
    assert_array_equal(again.arrays["more"]["x"], np.arange(3))


def test_custom_figure_appears_in_report():
    class Drawn(Loudness):
        def plot(self, channel=None):
            figure = Figure((2, 1))
            figure.subplots().plot([2, 1])
            return figure

    assert create_data_url(encode_png(Drawn({}).plot())) in je.render_report(Drawn({}))


def test_subclass_inherits_report_and_shows_events():
    class Mine(type(ours := je.load(STORED / "1-00e8153/alpha"))):
        analysis = "my alpha"

    class Found(je.Events):
        analysis = "found"

        def describe_findings(self):
            return "Some."

    parts = ours.settings, ours.tables, ours.arrays
    assert Mine(*parts).plot().get_suptitle() == ours.plot().get_suptitle()
    assert Found(*parts).plot().get_suptitle().startswith("Found: ")


def test_errors_name_missing_analysis_name_or_import(tmp_path):
    with pytest.raises(je.InputError, match="needs a name"):
        type("Nameless", (je.Result,), {})({})
    path = Loudness({}).save(tmp_path) / "settings.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"analysis": "unheard of"}))
    with pytest.raises(je.InputError, match="must be imported first"):
        je.load(tmp_path)


def test_analysis_table_entries_resolve():
    assert all(callable(analysis.resolve()) for analysis in ANALYSES)
    assert [find_result_class(name).analysis for name in PAGES] == list(PAGES)
