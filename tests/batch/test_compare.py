"""From a batch to a paper: `compare`, design tables, the index and what is handed on."""

import copy
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxeeg as je
from jaxeeg.analysis.comparison.cohort import Cohort, Measure
from jaxeeg.io.design import read_design
from jaxeeg.report.overview import create_overview_sections
from tests.studies import CAP, resting_study, write_batch, write_outcomes
from tests.support import eeg, write_csv, write_edf

LEVELS = resting_study(8)
NAMES = list(LEVELS)
AGES = [21, 30.5, 34, 45, 52, 58, 63, 70]
PEOPLE = pd.DataFrame({"subject": range(1, 9), "group": list("abababab"), "age": AGES})


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    return write_batch(tmp_path_factory.mktemp("study") / "batch", LEVELS)


@pytest.fixture(scope="module")
def alpha(batch):
    """(people, runs, channels), in dB."""
    tables = [pd.read_csv(batch / name / "summary.tsv", sep="\t") for name in NAMES]
    return 10 * np.log10([table["alpha"] for table in tables]).reshape(8, 2, 10)


def test_a_paired_comparison_finds_the_effect_where_it_is(batch, alpha):
    result = je.compare(batch, by="run", paired="subject", contrast="2,1")
    tests, peer = result.tests, stats.ttest_rel(alpha[:, 1], alpha[:, 0])
    assert list(tests)[:6] == ["measure", "channel", "effect", "low", "high", "p"]
    own = tests.query("measure == 'alpha'")
    assert_allclose(
        own[["low", "high", "p_uncorrected"]].T, [*peer.confidence_interval(), peer.pvalue]
    )
    assert tests.query("p < 0.05")[["measure", "channel"]].to_numpy().tolist() == [
        ["alpha", name] for name in CAP[6:]
    ]
    clusters = result.clusters.query("p < 0.05").set_index("measure")
    assert sorted(clusters.index) == ["alpha", "spectrum"]
    members = clusters.loc["alpha", "channels"].split(", ")
    assert set(members) >= set(CAP[6:])
    assert members == sorted(members, key=lambda name: -abs(peer.statistic[CAP.index(name)]))
    assert_allclose(clusters.loc["spectrum", ["fmin", "fmax"]].tolist(), [7, 13], atol=1.6)
    assert "8 pairs" in result.describe()


def test_group_comparison_averages_runs_within_subjects(batch, alpha):
    options, means = {"design": PEOPLE, "measures": "alpha", "permutations": 20}, alpha.mean(axis=1)
    groups, slopes = (je.compare(batch, by=by, **options).tests for by in ("group", "age"))
    peer = stats.ttest_ind(means[::2], means[1::2], equal_var=False)
    assert_allclose(groups[["t", "df", "n"]].T, [peer.statistic, peer.df, np.full(10, 8)])
    assert_allclose(slopes["effect"], np.polyfit(AGES, means, 1)[0])
    with pytest.raises(je.InputError, match=r"in both groups.*paired"):
        je.compare(batch, by="run")


@pytest.mark.parametrize("spellings", [("0{}", "{}"), ("P{}", "p{}"), ("sub-0{}", "{}.0")])
def test_spellings_of_a_subject_count_once(batch, alpha, spellings):
    subjects = [spelling.format(number + 1) for number in range(8) for spelling in spellings]
    design = pd.DataFrame({"recording": NAMES, "subject": subjects, "group": list("aabb") * 4})
    options = {"design": design, "measures": "alpha", "permutations": 0}
    assert je.compare(batch, by="group", **options).settings["people"] == [4, 4]
    paired = je.compare(batch, by="run", paired="subject", **options).tests
    assert_allclose(paired["effect"], (alpha[:, 0] - alpha[:, 1]).mean(axis=0))


def test_ambiguous_subject_labels_are_refused_by_name(batch):
    subjects = [f"P{zero}{number + 1}" for number in range(8) for zero in ("", "0")]
    design = pd.DataFrame({"recording": NAMES, "subject": subjects, "group": list("aabb") * 4})
    with pytest.raises(je.InputError, match="'P01' and 'P1'"):
        je.compare(batch, by="group", design=design)


def test_bids_values_of_age_and_sex_are_read(batch, alpha):
    sexes = ["F", "M", "f", "m", "female", "Male", "FEMALE", "M"]
    design, means = PEOPLE.assign(sex=sexes, age=[*AGES[:-1], "89+"]), alpha.mean(axis=1)
    options = {"design": design, "measures": "alpha", "permutations": 0}
    slopes = je.compare(batch, by="age", **options).tests["effect"]
    assert_allclose(slopes, np.polyfit([*AGES[:-1], 89], means, 1)[0])
    expected = means[::2].mean(axis=0) - means[1::2].mean(axis=0)
    assert_allclose(je.compare(batch, by="sex", **options).tests["effect"], expected)
    reverse = je.compare(batch, by="sex", contrast="male,f", **options)
    assert_allclose(reverse.tests["effect"], -expected)


def test_result_holds_no_unused_column_or_absolute_path(tmp_path):
    out = write_batch(tmp_path / "batch", {name: LEVELS[name] for name in NAMES[::2]})
    shutil.rmtree(out / NAMES[0])
    paths = [str(Path.cwd() / f"study/{name}.edf") for name in NAMES[::2]]
    design = PEOPLE.assign(recording=paths, surname="Lovelace")
    with pytest.warns(je.JaxeegWarning):
        result = je.compare(out, by="group", design=design, measures="alpha", permutations=0)
    for path in result.save(tmp_path / "result", report=False).iterdir():
        for private in ("Lovelace", "30.5,", str(tmp_path), str(Path.cwd())):
            assert private.encode() not in path.read_bytes(), path.name
    with pytest.warns(je.JaxeegWarning):
        repeated = je.compare(out, settings=tmp_path / "result")
    pd.testing.assert_frame_equal(repeated.tests, result.tests)


def test_bands_with_different_edges_are_refused(tmp_path):
    levels, bands = {name: LEVELS[name] for name in NAMES[:4]}, {"alpha": [8, 12], "beta": [13, 30]}
    out = write_batch(tmp_path / "batch", levels, bands={NAMES[1]: bands})
    with pytest.raises(je.InputError, match=f"band alpha is 7–13 Hz in .* 8–12 Hz in {NAMES[1]}"):
        je.compare(out, by="run", paired="subject", measures="alpha")


def test_aperiodic_fits_need_one_range(tmp_path):
    fit = je.aperiodic(eeg(10, 100), fs=100)

    def compare_fits(name, highest):
        for recording, fmax in zip(NAMES, highest, strict=False):
            result = copy.deepcopy(fit)
            result.settings["identity"] = recording
            exponent = rng.uniform(1, 2)
            result.tables["summary"] = fit.summary().assign(fmax=fmax, exponent=exponent)
            result.save(tmp_path / name / recording, report=False)
        write_outcomes(tmp_path / name, NAMES[: len(highest)])
        return je.compare(tmp_path / name, by="run", paired="subject", permutations=0)

    rng = np.random.default_rng(0)
    with pytest.raises(je.InputError, match=f"23.5 Hz in {NAMES[1]}; .*40.5 Hz.* fmax=23"):
        compare_fits("mixed", [40.5, 23.5, 40.5, 40.5])
    with pytest.warns(je.JaxeegWarning, match="too few people"):
        assert "to 23.5 Hz" in compare_fits("narrow", [23.5] * 4).methods_text()


def test_exclusions_and_differing_settings_are_reported(tmp_path):
    levels = {name: LEVELS[name] for name in NAMES[:-1]} | {NAMES[11]: LEVELS[NAMES[10]]}
    out = write_batch(
        tmp_path / "batch",
        levels,
        unit={NAMES[0]: "a.u."},
        bad_channels={NAMES[6]: {"O1": "noisy"}},
        channels={NAMES[7]: [f"EEG {name.upper()}" for name in CAP]},
        identity={NAMES[11]: NAMES[10]},
        inputs={NAMES[8]: {"reference": "average"}},
    )
    with (out / NAMES[2] / "summary.tsv").open("a") as file:
        file.write("mine\n")
    with pytest.warns(je.JaxeegWarning) as heard:
        result = je.compare(out, by="run", paired="subject", permutations=0)
    reasons = dict(result.excluded.to_numpy())
    assert list(reasons) == [*NAMES[:4], NAMES[-2]]
    for number, word in {
        0: "a.u.",
        1: "no run 1 to pair",
        2: "was changed",
        -2: "no run 2",
    }.items():
        assert word in reasons[NAMES[number]]
    assert result.tests.groupby("channel")["n"].max().to_dict() == dict.fromkeys(CAP, 5) | {"O1": 4}
    for text in (" ".join(str(each.message) for each in heard), result.methods_text()):
        assert "too few people for any p to reach 0.05" in text
        assert f"count twice: {NAMES[11]} of {NAMES[10]}" in text
        assert re.search(r'reference is not given in 9 recordings, but "average" in sub-05', text)


@pytest.mark.parametrize(
    ("design", "options", "cause"),
    [
        ("subject,group\n1,a\n01,b\n", {}, "subject '01' twice"),
        ("subject,group\n1,a\n19,b\n", {}, "lacks: 19"),
        ("recording,group\nsub-01.edf,a\n", {}, "lacks: sub-01.edf"),
        ("subject,group,group\n1,a,b\n", {}, "two columns for group"),
        ("subject,group\n1,a,b\n", {}, "row 1 .* 3 cells"),
        ("subject,group\n,a\n", {}, "names no subject"),
        ("name,group\n1,a\n", {}, "needs a header"),
        ("subject,group\n1,a\n2,b\n3,b\n", {}, "too few people for a test: 1 against 2"),
        ("subject,group\n1,a\n2,b\n3,c\n", {}, "3 values.*contrast"),
        ("subject,group\n1,a\n2,b\n", {"contrast": "a,x"}, "no group is 'x'"),
        ("subject,age\n1,3\n", {}, "no column 'group'.*age"),
        ("subject,group\n1,a\n", {"measures": "loudness"}, "no measure loudness"),
        ("subject,group\n1,a\n", {"where": "task"}, "COLUMN=VALUE"),
    ],
)
def test_invalid_design_raises_with_its_cause(batch, tmp_path, design, options, cause):
    (tmp_path / "design.csv").write_text(design)
    with pytest.raises(je.InputError, match=cause):
        je.compare(batch, by="group", design=tmp_path / "design.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        '\ufeffSubject;Größe;note;;\r\n1;1,5;"a; b";;\r\n2;n/a;"c\r\nd";;\r\n;;;;\r\n'.encode(),
        "sep=\t\nparticipant_id\t Größe \tnote\n1\t1,5\ta; b\n2\t\tc d".encode("utf-16"),
        'My study,,\n\nsubject,Größe,note\n"1","1,5",a; b\n2,NA,c d\n'.encode("cp1252"),
    ],
)
def test_a_spreadsheets_design_reads_like_a_clean_one(tmp_path, content):
    (tmp_path / "design.csv").write_bytes(content)
    assert read_design(tmp_path / "design.csv") == [
        {"subject": "1", "Größe": "1,5", "note": "a; b"},
        {"subject": "2", "note": "c d"},
    ]


def test_the_command_writes_figures_for_print_in_which_users_text_stays_text(cli, batch, tmp_path):
    one, other = "=1+$x$", "<b>[a](b)*"
    PEOPLE.assign(group=[one, other] * 4).to_csv("design.tsv", sep="\t", index=False)
    flags = "--by", "group", "--design", "design.tsv", "--measures", "alpha", "--permutations", 20
    assert cli("compare", batch, *flags, "--out", "out")[0] == 0
    assert "\n'=1+$x$\t" in Path("out/people.tsv").read_text()
    assert "<b>" not in Path("out/report.html").read_text()
    assert r"&lt;b&gt;\[a\](b)\* minus =1+\$x\$" in Path("out/methods.md").read_text()
    assert b"/Type3" not in Path("out/topography.pdf").read_bytes()
    assert cli("figures", "out", "--format", "svg", "--width", 89)[0] == 0
    drawing = ElementTree.parse("out/figures/people.svg").getroot()
    assert float(drawing.get("width").removesuffix("pt")) == pytest.approx(89 / 25.4 * 72)
    assert {one, other, "dB re 1 µV²"} <= set(drawing.itertext())
    assert "already holds" in cli("figures", "out", "--format", "svg")[2]
    assert "replace the batch's" in cli("compare", batch, *flags, "--out", batch, "--overwrite")[2]


def test_a_design_gives_each_recording_its_own_options(cli):
    Path("study").mkdir()
    for name, fs in (("a", 100), ("b", 200)):
        np.savetxt(
            f"study/{name}.txt",
            np.c_[eeg(10, fs), eeg(10, fs, seed=1)],
            header="O1 O2",
            comments="",
        )
    Path("study/b-stages.txt").write_text("N2\n")
    Path("study/plan.csv").write_text(
        "recording;fs;hypnogram;bad channels;=arm\na;100;;O1;x\nb.txt;200,0;b-stages.txt;;y\n"
    )
    flags = "--design", "study/plan.csv", "--workers", 1
    assert cli("batch", "alpha", "study", *flags, "--out", "out")[0] == 0
    a, b = je.load("out/a"), je.load("out/b")
    assert [each.settings["source"]["fs"] for each in (a, b)] == [100, 200]
    assert (a.channels, "hypnogram" in a.tables, "hypnogram" in b.tables) == (["O2"], False, True)
    assert set(pd.read_csv("out/group.tsv", sep="\t")["'=arm"]) == {"x", "y"}


def test_interval_of_two_subjects_does_not_set_the_index_axis():
    cases = pd.DataFrame({"recording": ["a", "b"], "subject": ""})
    measures, values = {"density": Measure("Density", "1/min")}, np.array([[[1.0]], [[4.0]]])
    cohort = Cohort(cases, None, ["C3"], np.full((1, 3), np.nan), measures, values, None)
    low, high = create_overview_sections(cohort, "µV")[0].figure[0][0].x_limits
    assert -0.5 < low < 1  # the interval is -17 to 22
    assert 4 < high < 6
    shares = {"share": Measure("Time in alpha", "%")}
    cohort = Cohort(cases, None, ["C3"], np.full((1, 3), np.nan), shares, 24 * values, None)
    assert 96 < create_overview_sections(cohort, "µV")[0].figure[0][0].x_limits[1] < 110


def test_a_bids_batch_is_a_derivative_whose_index_splits_by_its_factors(cli):
    for person, task in np.ndindex(2, 2):
        Path(folder := f"bids/sub-0{person + 1}/eeg").mkdir(parents=True, exist_ok=True)
        signals = {
            name: (eeg(10, 100, seed=n + 2 * person + 4 * task), 100, "uV")
            for n, name in enumerate(("C3", "C4"))
        }
        write_edf(f"{folder}/sub-0{person + 1}_task-{('open', 'shut')[task]}_eeg.edf", signals)
    Path("bids/dataset_description.json").write_text("{}")
    Path("bids/participants.tsv").write_text(
        "participant_id\tage\nsub-01\t30\nsub-02\tn/a\nsub-09\t1\n"
    )
    (out := Path("out")).mkdir()
    (out / "methods.md").write_text("mine")
    arguments = "batch", "alpha", "bids", "--workers", 1, "--out", out
    assert "methods.md in out is yours" in cli(*arguments)[2]
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    copy = out / "sub-02/eeg/sub-02_task-shut_desc-alpha_events.tsv"
    assert copy.read_bytes() == (out / "sub-02_task-shut_eeg/events.tsv").read_bytes()
    assert json.loads(copy.with_suffix(".json").read_text())["power"]["Units"] == "µV²"
    assert pd.read_csv(out / "group.tsv", sep="\t")["age"].dropna().tolist() == [30] * 4
    page = (out / "index.html").read_text()
    dots = re.findall(r'class="dot".*?title="(.*?): .*?" href="(.*?)"', page)
    assert ("Split by task" in page, "Time in alpha (%), C4" in page) == (True, True)
    assert len({name for name, link in dots if (out / link).parent.name == name}) == 4
    assert 'href="../index.html"' in (out / dots[0][1]).read_text()

    shutil.rmtree("bids/sub-02")
    write_csv(out / "beside.csv", [eeg(10)], 200)
    assert cli(*arguments, "--overwrite")[0] == 0
    assert (copy.exists(), (out / "methods.md").read_text()) == (False, "mine")
    assert cli("batch", "alpha", out, "--workers", 1, "--out", "next")[1].startswith("1 done")


def test_a_result_keeps_a_users_methods_file_and_opens_with_its_own_edited(batch, tmp_path):
    result = je.load(batch / NAMES[0])
    result.save(tmp_path / "ours", report=False)
    assert "AR(16)" in (tmp_path / "ours/methods.md").read_text()
    (tmp_path / "ours/methods.md").write_text("shorter")
    assert je.load(tmp_path / "ours").channels == CAP
    (tmp_path / "methods.md").write_text("mine")
    with pytest.warns(je.JaxeegWarning, match="file of yours named methods.md"):
        result.save(tmp_path, overwrite=True, report=False)
    assert (tmp_path / "methods.md").read_text() == "mine"


def test_custom_settings_and_columns_are_not_mistaken_for_built_in_ones(tmp_path):
    class Mine(je.Result):
        analysis = "my power"

    table = pd.DataFrame({"power": [1.0]})
    Mine({"source": 3, "bands": 4}, {"summary": table}).save(tmp_path, report=False)
    assert "my power" in (tmp_path / "methods.md").read_text()
    assert "Units" not in json.loads((tmp_path / "summary.json").read_text())["power"]


def test_two_commands_compare_eyes_closed_with_open(cli, data, monkeypatch):
    monkeypatch.setattr("jaxeeg.render_report", lambda result: result.describe())
    files = sorted(data.glob("eegmmidb/S00*R0[12].edf"))
    flags = "--channels", "Fp1,Fp2,F3,F4,C3,Cz,P3,P4,O1,O2", "--stop", 30, "--workers", 1
    assert cli("batch", "analyze", *files, *flags, "--out", "rest")[0] == 0
    status, text, _ = cli(
        "compare", "rest", "--by", "run", "--paired", "subject", "--contrast", "2,1"
    )
    assert (status, "too few people" in text) == (0, True)
    alpha = je.load("results").tests.query("measure == 'alpha'").set_index("channel")
    assert alpha["effect"].idxmax() in ("O1..", "O2..")
    assert alpha.loc["O1..", "low"] > 3
    assert Path("results/topography.svg").exists()
    assert "paired t-tests" in Path("results/methods.md").read_text()
