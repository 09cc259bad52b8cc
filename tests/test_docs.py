"""Every example in the README and the manual runs."""

import inspect
import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from experiments.manual.examples import pictures_of, run_examples
from experiments.manual.reference import reference
from jaxeeg.preprocessing.intervals import find_runs
from tests.studies import resting_study, write_batch
from tests.support import write_csv, write_edf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def write_examples():
    """The files that the examples name."""
    keys = jax.random.split(jax.random.key(0), 4)
    rest = np.asarray(jax.vmap(je.simulate.resting_eeg)(keys[:2]).signal, float)
    write_edf("rest.edf", {"O1": (rest[0], 160, "uV"), "O2": (rest[1], 160, "uV")})
    write_csv("headset.csv", rest, 160, ("O1", "O2"))
    signal, active = je.simulate.sleep_eeg(keys[2])
    Path("study").mkdir()
    for name in ("night.edf", "study/night.edf"):
        write_edf(name, {"C3": (np.asarray(signal, float), 200, "uV")})
    for name in ("stages.txt", "study/night.stages"):
        Path(name).write_text("W\nN2\nN2\nN3\n")
    marks = find_runs(np.asarray(active)) / 200
    pd.DataFrame({"onset": marks[:, 0], "end": marks[:, 1]}).to_csv(
        "marks.tsv", sep="\t", index=False
    )
    reach = je.simulate.reaches(keys[3])
    eeg = np.asarray(je.simulate.movement_eeg(keys[3], reach.onsets, 120), float)
    cues = [(float(onset), None, ("left", "right")[n % 2]) for n, onset in enumerate(reach.onsets)]
    write_edf("task.edf", {"Cz": (eeg[0], 100, "uV"), "C3": (eeg[1], 100, "uV")}, cues)
    write_csv("motion.csv", np.asarray(reach.observed)[:4000].T, 100, "xyz")


def write_results():
    """Those that the reference names."""
    write_batch(Path("rest"), resting_study(3))
    found = je.detect_spindles("night.edf")
    found.save("spindles", report=False)
    edits = {
        "format_version": 1,
        "result": found._compute_fingerprint(),
        "edits": [{"action": "reject", "event": 0}],
    }
    Path("night-edits.json").write_text(json.dumps(edits))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(sh|python)", page.read_text())],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.parent.name != "walk-throughs":
        write_examples()
    if page.name == "reference.md":
        write_results()
    assert run_examples(page)
    assert [name for name in pictures_of(page) if not Path(name).exists()] == []


def test_the_reference_is_that_of_the_docstrings():
    """`python -m experiments.manual` writes it."""
    assert (ROOT / "docs/reference.md").read_text() == reference()


def test_links_lead_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in je.__all__ if not re.search(rf"`(je\.)?{name}`", text)] == []


def test_every_function_has_its_arguments_what_it_returns_and_an_example():
    for module in (je, je.simulate):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                text = inspect.getdoc(function)
                wanted = [f"    {each}:" for each in inspect.signature(function).parameters]
                assert [
                    each for each in (*wanted, "Returns:", "Example:") if f"\n{each}" not in text
                ] == [], name
