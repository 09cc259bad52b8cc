"""Delimited text in any dialect."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.io.formats.table import FORMATS
from tests.support import eeg

pytestmark = pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
VALUES = np.stack([eeg(3, 200, seed) for seed in range(3)]).round(3)
TIME = np.arange(600) / 200


@pytest.fixture
def read(tmp_path):
    """Write named columns as a plain CSV, or write text, and read it."""

    def write_and_read(content, above="", header=True, **options):
        if isinstance(content, dict):
            rows = zip(*content.values(), strict=True)
            lines = [",".join("" if cell != cell else str(cell) for cell in row) for row in rows]
            content = above + "\n".join([",".join(content)] * header + lines) + "\n"
        path = tmp_path / "recording.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return je.read(path, **options)

    return write_and_read


def microvolts(raw):
    return raw.get_data() * 1e6


@settings(max_examples=250)
@given(
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1", "utf-32"]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(
        st.sampled_from(["# Étude 12, 2024", "My recording", "%version 3.1", "", "Patient: 7"]),
        max_size=3,
    ),
    style=st.sampled_from(["{:.3f}", "{:.6e}", "{:g}", "{:+.3f}"]),
    channels=st.integers(1, 3),
    flags=st.sets(
        st.sampled_from(
            ["header", "time", "quoted", "trailing", "empty rows", "holes", "padded", "unended"]
        )
    ),
)
def test_any_dialect_reads_back_equal(read, dialect, encoding, end, titles, style, channels, flags):
    separator, decimal = dialect
    values, names = VALUES[:channels].copy(), ["Fp1", "Cz", "O2"][:channels]
    if "holes" in flags:
        values[0, [5, 6, 300]] = np.nan
    blank = "" if separator != " " and (channels > 1 or "time" in flags) else "NaN"
    columns = [[blank if x != x else style.format(x) for x in row] for row in values]
    if "time" in flags:
        columns, names = [[f"{t:.3f}" for t in TIME], *columns], ["time", *names]
    rows = [[cell.replace(".", decimal) for cell in row] for row in zip(*columns, strict=True)]
    rows = [names] * ("header" in flags) + rows
    if "quoted" in flags or separator == decimal:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    joint = separator + " " * ("padded" in flags)
    lines = [joint.join(row) + separator * ("trailing" in flags) for row in rows]
    if "empty rows" in flags:
        lines = [*lines[:50], "", *lines[50:], "", ""]
    text = end.join(titles + lines) + end * ("unended" not in flags)

    raw = read(text.encode(encoding), **({} if "time" in flags else {"fs": 200}))
    assert raw.info["sfreq"] == 200
    assert_allclose(microvolts(raw), values, rtol=1e-5)
    if "header" in flags:
        assert raw.ch_names == names[-channels:]


@settings(max_examples=300)
@given(
    content=st.binary(max_size=600)
    | st.text('0123456789.,;\t\n "-e#:naN\xb5', max_size=400).map(str.encode),
    ending=st.sampled_from(
        [".csv"] * 20 + [end for each in FORMATS for end in each.suffixes.split()]
    ),
    fs=st.sampled_from([None, 100.0]),
)
def test_random_bytes_are_read_or_refused(tmp_path, content, ending, fs):
    path = tmp_path / f"random{ending}"
    path.write_bytes(content)
    with contextlib.suppress(je.InputError):
        assert je.read(path, fs=fs).n_times > 0


def test_other_columns_are_not_eeg_unless_named(read):
    rng = np.random.default_rng(0)
    others = [
        "AccX",
        "gyro_y",
        "Battery",
        "Marker",
        "Alpha_TP9",
        "VEOG",
        "ECG",
        "EMG chin",
        "Status",
        "HSI_AF7",
    ]
    table = {"index": np.arange(600), "Fp1": VALUES[0], "left ear": VALUES[1]}
    table |= {name: 20 * rng.standard_normal(600) for name in others}
    table |= {
        "a": np.arange(600) % 256,
        "b": np.arange(600) // 200,
        "c": 0.02 * rng.standard_normal(600),
    }
    assert read(table, fs=200).ch_names == ["Fp1", "left ear"]
    assert read(table, fs=200, channels="veog,FP1").ch_names == ["VEOG", "Fp1"]


@pytest.mark.parametrize(
    "above",
    [
        "# Sampling Rate (Hz):= 512.00\n",
        "%Sample Rate = 512 Hz\n",
        "fs=512\n",
        "Sampling frequency,512\n",
        "# Heart rate: 72\n# Original sampling rate: 1,024 Hz\n# Sampling rate: 512\n",
        "# notch filter 50 Hz\n# rate: 0.512 kHz\n",
    ],
)
def test_header_rate_overrides_timestamps(read, above):
    with pytest.warns(je.JaxeegWarning, match="time stamps give 200 Hz"):
        raw = read({"time": TIME, "Cz": VALUES[0]}, above)
    assert (raw.info["sfreq"], raw.n_times) == (512, 600)


def clock_text(seconds):
    return [
        f"2024-03-01 {t // 3600 % 24:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}" for t in seconds
    ]


LONG = np.arange(256 * 40) / 256


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("timestamp", (1.6e9 + LONG).round(3)),
        ("timestamp", (1.6e12 + 1e3 * LONG).round()),
        ("Time (ms)", (1e3 * LONG).round()),
        ("time", 1e3 * LONG),
        ("t_us", (1e6 * LONG).round()),
        ("time", LONG.round(2)),
        ("timestamp", 1.6e9 + np.floor(LONG)),
        ("received", 1.6e9 + np.ceil(np.arange(1, len(LONG) + 1) / 12) * 12 / 256),
        ("TimeStamp", clock_text(86_390 + LONG)),
    ],
)
def test_rounded_and_bursty_timestamps_give_rate_and_no_false_gap(read, name, stamps):
    raw = read({name: stamps, "Cz": eeg(40, 256)})
    assert raw.info["sfreq"] == pytest.approx(256, rel=1e-3)
    assert (raw.ch_names, raw.n_times) == (["Cz"], len(LONG))


@pytest.mark.parametrize("column", ["time", "index"])
def test_gaps_become_missing_samples(read, column):
    kept = np.ones(600, bool)
    kept[[100, *range(300, 420)]] = False
    first = {"time": TIME, "index": np.arange(600)}[column]
    raw = read({column: first[kept], "Cz": VALUES[0, kept]}, fs=200 if column == "index" else None)
    assert raw.info["sfreq"] == 200
    assert_allclose(microvolts(raw)[0], np.where(kept, VALUES[0], np.nan))
    assert_allclose(raw.annotations.onset, [0.5, 1.5])


@pytest.mark.parametrize(
    "stamps", [None, np.arange(600), np.r_[TIME[:300], 1.5 + TIME[:300] * 1.3]]
)
def test_a_rate_is_never_assumed(read, stamps):
    with pytest.raises(je.InputError, match="fs="):
        read(
            {"Cz": VALUES[0]} | ({} if stamps is None else {"time": stamps}),
            "# low-pass filter 70 Hz\n",
        )


@pytest.mark.parametrize(
    ("name", "above", "options", "scale"),
    [
        ("Cz [mV]", "", {}, 1e-3),
        ("Cz (V)", "", {}, 1e-6),
        ("Cz", "# unit: mV\n", {}, 1e-3),
        ("Cz", "", {"unit": "V"}, 1e-6),
    ],
)
def test_units(read, name, above, options, scale):
    raw = read({"time": TIME, name: VALUES[0] * scale}, above, **options)
    assert raw.ch_names == ["Cz"]
    assert_allclose(microvolts(raw)[0], VALUES[0])


def test_a_row_of_units_and_grouped_digits(read):
    lines = [
        f"{t:.3f};{4000 + x:,.3f}".translate(str.maketrans(",.", ".,"))
        for t, x in zip(TIME, VALUES[0], strict=True)
    ]
    raw = read("\n".join(["Zeit;Cz", "s;µV", *lines]).encode("cp1252"))
    assert raw.ch_names == ["Cz"]
    assert_allclose(microvolts(raw)[0], 4000 + VALUES[0])


def test_read_requires_separator_for_ambiguous_decimal_comma(read):
    text = "\n".join(f"{abs(x):.1f}".replace(".", ",") for x in VALUES[0])
    with pytest.raises(je.InputError, match="separator="):
        read(text, fs=200)
    assert_allclose(microvolts(read(text, fs=200, separator=";"))[0], np.abs(VALUES[0]), atol=0.051)


def test_truncated_last_line_and_invalid_cell_are_reported(read):
    lines = ["Fp1,Cz", *(f"{a},{b}" for a, b in VALUES[:2].T), "12.5"]
    lines[11] = "1.5,oops"
    with pytest.warns(je.JaxeegWarning) as caught:
        raw = read("\n".join(lines), fs=200)
    assert "line 602" in str(caught[0].message)
    assert "line 12" in str(caught[1].message)
    assert raw.n_times == 600
    assert np.argwhere(np.isnan(raw.get_data())).tolist() == [[1, 10]]


def test_channels_in_rows(read):
    raw = read(
        "\n".join(
            f"{name}," + ",".join(map(str, row))
            for name, row in zip(("F3", "F4", "Cz"), VALUES, strict=True)
        ),
        fs=200,
    )
    assert raw.ch_names == ["F3", "F4", "Cz"]
    assert_allclose(microvolts(raw), VALUES)


def test_an_opensignals_export(read):
    device = {
        "sampling rate": 1000,
        "column": ["nSeq", "I1", "O1", "A1", "A2"],
        "label": ["A1", "A2"],
        "sensor": ["ECG", "EEG"],
    }
    counts = (512 + VALUES).round().astype(int)
    lines = [f"{n % 16}\t0\t1\t{a}\t{b}\t" for n, (a, b) in enumerate(counts[:2].T)]
    above = [
        "# OpenSignals Text File Format",
        "# " + json.dumps({"20:16": device}),
        "# EndOfHeader",
    ]
    with pytest.warns(je.JaxeegWarning, match="ADC counts"):
        raw = read("\n".join(above + lines))
    assert (raw.ch_names, raw.info["sfreq"]) == (["A2"], 1000)
    assert_allclose(microvolts(raw)[0], counts[1])


def test_a_mind_monitor_export_with_event_rows(read):
    stamps = clock_text(40_000 + TIME)
    lines = [
        f"{t},0.{n // 20},{a + 800:.3f},{b + 800:.3f},1,85"
        for n, (t, a, b) in enumerate(zip(stamps, *VALUES[:2], strict=True))
    ]
    lines.insert(100, f"{stamps[99]},,,,,,/muse/elements/blink")
    raw = read(
        "\n".join(["TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,HeadBandOn,Battery,Elements", *lines])
    )
    assert (raw.ch_names, raw.info["sfreq"]) == (["RAW_TP9", "RAW_AF7"], 200)
    assert_allclose(microvolts(raw), VALUES[:2] + 800)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"Dear diary,\nno EEG today.\n", "no table"),
        (b"PK\x03\x04\x00\x01", "workbook"),
        (b"time,Cz\n", "no table"),
    ],
)
def test_error_describes_file_that_is_not_a_recording(read, content, message):
    with pytest.raises(je.InputError, match=message):
        read(content)


def test_damaged_first_row_is_not_header_and_totals_row_is_not_sample(read):
    lines = [
        "Fp1,Cz,Oz",
        "about 3,1.5,2.5",
        *(",".join(map(str, row)) for row in VALUES.T[1:]),
        "Total,9.5,9.5",
    ]
    with pytest.warns(je.JaxeegWarning, match="line"):
        raw = read("\n".join(lines), fs=200)
    assert raw.ch_names == ["Fp1", "Cz", "Oz"]
    assert_allclose(microvolts(raw)[:, 1:], VALUES[:, 1:])


def test_a_frequency_in_a_title_is_a_last_resort(read):
    assert read({"time": TIME, "Cz": VALUES[0]}, "Tone at 440 Hz\n").info["sfreq"] == 200
    with pytest.warns(je.JaxeegWarning, match="in the title is taken for the rate"):
        assert read({"Cz": VALUES[0]}, "Resting EEG, 512 Hz\n").info["sfreq"] == 512
    assert read({"Cz": VALUES[0]}, "# Sampling rate: 1,000 Hz\n").info["sfreq"] == 1000
    for above in (
        "# SSVEP 15 Hz\n",
        "# HP 0.5 Hz LP 120 Hz\n",
        "# Heart rate: 72\n",
        "#fs=100\n#fs=200\n",
    ):
        with pytest.raises(je.InputError, match="fs="):
            read({"Cz": VALUES[0]}, above)


@pytest.mark.parametrize(("fs", "digits", "lost"), [(256, 2, 36), (960, 3, 0), (700, 3, 20)])
def test_rounded_timestamps_show_only_real_short_dropouts(read, fs, digits, lost):
    kept = np.arange(10 * fs) % (2 * fs) < 2 * fs - lost
    raw = read({"time": (np.arange(10 * fs) / fs).round(digits)[kept], "Cz": eeg(10, fs)[kept]})
    assert raw.info["sfreq"] == pytest.approx(fs, rel=2e-3)
    assert len(raw.annotations) == (4 if lost else 0)


def test_read_handles_minutes_restarting_counter_and_spike(read):
    assert read({"Time (min)": TIME / 60, "Cz": VALUES[0]}).info["sfreq"] == 200
    counter = np.concatenate([np.arange(size) for size in (170, 130, 140, 160)])
    assert read({"sample": counter, "Cz": VALUES[0]}, fs=200).n_times == 600
    spiking = VALUES[0] + 3000 * (np.arange(600) == 9)
    assert read({"left": spiking / 1e3, "right": VALUES[1] / 1e3}, fs=200, unit="mV").ch_names == [
        "left",
        "right",
    ]


@pytest.mark.parametrize("name", ["前额", "Лоб", "Å"])
def test_utf8_names_in_any_script_are_kept(read, name):
    assert read({"time": TIME, name: VALUES[0].round(1)}).ch_names == [name]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
def test_western_names_and_units_survive_each_encoding(read, encoding):
    text = "Schläfe (µV)\n" + "".join(f"{value:.1f}\n" for value in VALUES[0])
    raw = read(text.encode(encoding), fs=200)
    assert raw.ch_names == ["Schläfe"]
    assert_allclose(microvolts(raw)[0], VALUES[0], atol=0.051)
