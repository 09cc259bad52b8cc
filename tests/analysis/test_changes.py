"""Departures, change points and suppression, offline and live."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from experiments.accuracy import changes as accuracy
from experiments.accuracy.changes import FS, background, noise
from experiments.accuracy.sleep import nights
from jaxeeg.preprocessing.intervals import get_event_intervals, merge_intervals
from jaxeeg.streaming.changes import LiveChanges
from tests.support import raw_of

NAMES = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
TIME = np.arange(120 * FS) / FS


def usual(seed=0, seconds=120, channels=8):
    return noise(np.random.default_rng(seed), background(1.5, 10, 5), seconds, channels)


SIGNALS = usual()
SIGNALS[[2, 4]] += 45 * np.sin(2 * np.pi * 5.5 * TIME) * ((TIME >= 70) & (TIME < 82))


@pytest.mark.parametrize("baseline", ["none", "span", "array", "raw"])
def test_a_focal_rhythm_is_one_departure_with_its_channels_and_frequency(baseline):
    other = usual(1, 60)
    given = {"span": (0, 60), "array": other, "raw": raw_of(other[::-1], FS, NAMES[::-1])}.get(
        baseline
    )
    found = je.detect_changes(raw_of(SIGNALS, FS, NAMES), baseline=given, memory=60)
    (row,) = found.table.itertuples()
    assert (row.onset, row.duration, row.frequency) == pytest.approx((70, 12, 5.5), abs=0.3)
    assert (sorted(row.channels.split(", ")), row.change > 10) == (["C3", "P3"], True)
    assert_allclose(found.points["onset"], [70, 82], atol=0.3)
    assert found.score[(found.times > 72) & (found.times < 80)].min() > np.nanmax(
        found.score[40:270]
    )
    assert found.summary()["percent"].tolist() == pytest.approx([0, 0, 10, 0, 10, 0, 0, 0], abs=0.5)


def test_perfect_model_scores_zero_in_any_unit_and_across_gaps():
    white = np.random.default_rng(0).normal(0, 10, (8, 9600))
    plain = je.detect_changes(white, fs=80, baseline=(0, 120))
    assert (np.nanmean(plain.score), len(plain)) == (pytest.approx(0, abs=0.7), 0)
    white[:, 3000:3400], white[0, 6000] = np.nan, 7e5
    spoilt = je.detect_changes(white * 1e-6, fs=80, unit="V", baseline=(0, 120))
    assert (len(spoilt), len(spoilt.points), np.isnan(spoilt.score[152:168]).all()) == (0, 0, True)
    assert_allclose(spoilt.score[200:280], plain.score[200:280], atol=0.15)


@pytest.mark.parametrize("kind", list(accuracy.KINDS)[:4])
def test_changes_of_spectrum_at_equal_power(kind):
    signal, times = accuracy.scene(kind, 200)
    found = je.detect_changes(signal, fs=FS)
    for table in (found.points, found.table):
        hits, total, false = accuracy.matched(table["onset"].to_numpy(), times)
        assert (hits >= 0.9 * total, false) == (True, 0)
    assert len(je.detect_changes(usual(3, 600, 1), fs=FS)) == 0


def make_variable_eeg(seconds):
    """Like sleep: the spectrum never holds still, and each minute has a 4 s burst, like an arousal."""
    rng, time = np.random.default_rng(0), np.arange(seconds * FS) / FS
    gains = np.exp(np.interp(time, np.arange(seconds), rng.normal(0, 0.8, seconds)))
    burst = noise(rng, background(0.5), seconds) * (time % 60 > 50) * (time % 60 < 54)
    return usual(1, seconds, 1) + gains * noise(rng, background(2, 13, 20), seconds) + burst, time


@pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
@pytest.mark.parametrize("baseline", [None, 45])
def test_variable_eeg_has_no_departure_but_a_sustained_one_offline_and_live(baseline):
    signal, time = make_variable_eeg(240)
    signal += 120 * np.sin(2 * np.pi * 5.5 * time) * (time >= 190) * (time < 205)
    table = je.detect_changes(signal, fs=FS, baseline=baseline and (0, baseline)).table
    live = LiveChanges(FS, ["C3"], baseline)
    records = [*live.push(signal, np.zeros(signal.shape, bool)), *live.finish()]
    live_onsets = [record["onset"] for record in records if record["type"] == "departure"]
    assert_allclose([table["onset"], live_onsets], [[190], [190]], atol=0.5)
    alarms = [record["known"] for record in records if record.get("departed")]
    assert 190 < min(alarms) < max(alarms) < 210


def test_suppression_ratio_is_measured():
    suppressed = (TIME >= 60) & (TIME % 10 < 7)
    found = je.detect_changes(
        usual(channels=2) * np.where(suppressed, 0.04, 2), fs=FS, baseline=(0, 60)
    )
    assert found.summary()["suppression"].tolist() == pytest.approx([35, 35], abs=4)
    assert found.suppression[[80, 360]] == pytest.approx([0, 70], abs=8)
    assert found.table["change"].min() < -20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": (0, 3)}, "too short: it has 3 s, and needs 10"),
        ({"baseline": (100, 200)}, "within 0–121"),
        ({"baseline": usual(channels=3)}, "3 rows, and the recording 8"),
        ({"baseline": 0 * usual()}, "no channel has a baseline.*flat"),
        ({"baseline": raw_of(usual(channels=1), FS, ["Cz"])}, "missing"),
        ({"stop": 5}, "needs at least 10 s"),
        ({"passband": (8, 12)}, "filtered to 8–12 Hz"),
    ],
)
def test_invalid_arguments_raise_input_error(options, message):
    with pytest.raises(je.InputError, match=message):
        je.detect_changes(SIGNALS, fs=FS, **options)


@pytest.mark.parametrize("baseline", [None, 40])
def test_streamed_departure_is_independent_of_block_size(baseline, tmp_path):
    def kept(records):
        return [each for each in records if each["type"] in ("misfit", "change", "departure")]

    signals = SIGNALS[1:3, 20 * FS : 100 * FS]
    stream = je.Stream(FS, NAMES[1:3], changes=True, baseline=baseline)
    first = stream.push(signals[:, :11_111])
    stream.save(tmp_path / "state.npz")
    rest = kept(stream.push(signals[:, 11_111:]) + stream.finish())
    resumed, blocks = (
        je.Stream.resume(tmp_path / "state.npz"),
        np.array_split(signals[:, 11_111:], 37, axis=1),
    )
    assert (
        kept([each for block in blocks for each in resumed.push(block)] + resumed.finish()) == rest
    )
    misfits, changes, (departure,) = (
        [each for each in kept(first) + rest if each["type"] == kind]
        for kind in ("misfit", "change", "departure")
    )
    assert (departure["onset"], departure["duration"]) == pytest.approx((50, 12), abs=0.5)
    assert departure["channels"] == "C3"
    assert [each["time"] for each in changes] == pytest.approx([50, 62], abs=0.3)
    assert 52 < next(each["known"] for each in misfits if each["departed"]) < 56


def test_siena_seizures_beat_line_length(data):
    scores = accuracy.seizures(data)
    assert scores["changes"]["auc"] > scores["line_length"]["auc"] + 0.03


@pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
def test_real_sleep_has_under_five_alarms_an_hour(data):
    results = [je.detect_changes(night.signal, fs=night.fs) for night in nights(data)]
    alarm_count = sum(
        len(merge_intervals(get_event_intervals(result.table), 1.0)) for result in results
    )
    assert alarm_count < 5 * sum(result.times[-1] for result in results) / 3600


def test_suppression_below_the_amplifiers_step_counts_and_a_dead_electrode_does_not():
    signal, quiet = 2 * usual(channels=1)[0], (TIME >= 60) & (TIME % 10 < 7)
    deep = np.round(np.where(quiet, np.random.default_rng(0).normal(0, 0.22, len(TIME)), signal))
    live, dead = (
        je.detect_changes(each, fs=FS, unit="uV", baseline=(0, 60))
        for each in (deep, signal * ~quiet)
    )
    assert (live.summary()["suppression"][0], len(live) > 0) == (pytest.approx(35, abs=3), True)
    assert (len(dead), dead.summary()["suppression"][0], "wholly flat" in dead.describe()) == (
        0,
        0,
        True,
    )
