"""The background and its peaks, against known scenes and specparam."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal as dsp

import jaxeeg as je
from experiments.aperiodic import confounds, peers, scenes, simulated
from experiments.aperiodic.scenes import FS
from experiments.recordings import motor_path
from jaxeeg.preprocessing.periodograms import Frames
from tests.support import raw_of

pytestmark = pytest.mark.heavy
TIME = np.arange(60 * FS) / FS
STEADY = scenes.scene(0, course="stay", peaks=(0, 0))
TRUE = STEADY.exponent[0]


def fit(signal, *events, **options):
    return je.aperiodic(signal, *events, fs=FS, unit="uV", **options)


def power_law(seed, exponent, offset=2.0):
    """The same seed gives the same noise, so that two exponents can be blended."""
    lines, freqs = (
        np.fft.rfft(np.random.default_rng(seed).standard_normal(len(TIME))),
        np.fft.rfftfreq(len(TIME), 1 / FS),
    )
    return np.fft.irfft(lines * np.sqrt(FS / 2 * 10**offset / np.maximum(freqs, 0.5) ** exponent))


@pytest.fixture(scope="module")
def made():
    return [scenes.scene(seed) for seed in range(7)]


@pytest.fixture(scope="module")
def result(made):
    return simulated.fitted(made)


def test_periodograms_are_scipys_densities():
    noise = np.random.default_rng(0).standard_normal(len(TIME))
    frames = Frames.from_resolution(FS, 1, 10.5, 40.5, 0.5)
    freqs, times, theirs = dsp.spectrogram(noise, FS, "hann", FS, FS // 2)
    ours, counts = frames.over(noise)
    np.testing.assert_allclose(frames.centres(len(noise)) / FS, times)
    np.testing.assert_allclose(
        ours.mean(axis=0), theirs[np.isin(freqs, frames.freqs)].mean(axis=1), rtol=0.03
    )
    assert counts.tolist() == [1] * len(times)


def test_error_is_under_half_of_sliding_specparams_and_peaks_are_found(made, result):
    ours = simulated.scores(result, made)
    theirs = [simulated.error(*peers.sliding(each.signal, FS, every=4)[:2], each) for each in made]
    assert ours["exponent error"] < 0.45 * np.mean(theirs)
    assert min(ours["peaks found"], ours["found that are true"]) >= 0.9
    assert 0.8 < ours["intervals hold"] < 0.98
    assert max(ours["onset error"], ours["frequency error"], 4 * ours["height error"]) < 0.7
    offsets = [np.interp(result.times, scenes.TIMES, each.offset) for each in made]
    assert np.abs(result.offset - offsets).mean() < 0.08


def test_aperiodic_step_stays_sharp_and_adds_no_peak():
    """Nor is a rhythm that lasts through it changed by it."""
    rhythm = dsp.sosfiltfilt(
        dsp.butter(2, [9, 11], "band", fs=FS, output="sos"), power_law(1, 0, 0)
    )
    flat, steep = power_law(0, 1), power_law(0, 2, 3)  # which cross at 10 Hz
    result = fit(np.where(TIME < 30, flat, steep) + np.array([[0], [10]]) * rhythm)
    before, after = result.times < 28.9, result.times > 31.1
    assert np.abs(result.exponent[:, before] - 1).max() < 0.2
    assert np.abs(result.exponent[:, after] - 2).max() < 0.2
    assert result.peaks["channel"].tolist() == ["row1"]
    assert result.peaks["duration"][0] > 55
    alpha, delta = (result.band_power(band, decibels=True) for band in ("alpha", "delta"))
    assert max(alpha[0].max(), delta.max()) < 1
    assert alpha[1, before].mean() == pytest.approx(alpha[1, after].mean(), abs=1)
    assert result.band_power("alpha")[1].mean() == pytest.approx(np.var(10 * rhythm), rel=0.25)


def test_a_knee_is_found():
    scene = scenes.scene(4, course="stay", knee=6.0)
    result = fit(scene.signal, knee=True)
    assert np.median(result.knee) == pytest.approx(6, rel=0.25)
    assert result.exponent.mean() == pytest.approx(scene.exponent[0], abs=0.15)
    with pytest.raises(je.InputError, match="give knee="):
        _ = fit(scene.signal).knee


def test_floors_curvature_and_blinks_add_no_peak_and_no_bias():
    rng, peak_counts = np.random.default_rng(0), []
    for name, (exponent, make_signal) in confounds.PEAK_FREE.items():
        summary = confounds.fit_signals([make_signal(rng) for _ in range(7)]).summary()
        peak_counts.append(summary["peaks"])
        if np.isfinite(exponent):
            tolerance = max(0.05, 3 * summary["exponent"].sem())  # a high floor leaves few bins
            assert summary["exponent"].mean() == pytest.approx(exponent, abs=tolerance), name
    assert np.mean(np.array(peak_counts) > 0) <= 0.05


def test_noise_floor_is_the_white_noise_density_and_keeps_true_peaks():
    white = confounds.make_noise(np.random.default_rng(1), 0, 3)
    rhythm = 3 * np.sin(2 * np.pi * 30 * TIME) * (TIME > 30)
    result = fit(power_law(0, 2) + np.array([white + rhythm, 0 * white]))
    np.testing.assert_allclose(result.summary()["noise_floor"], [3**2 / (FS / 2), 0], rtol=0.15)
    np.testing.assert_allclose(result.summary()["exponent"], 2, atol=0.1)
    peaks = result.peaks[["onset", "duration", "frequency"]]
    np.testing.assert_allclose(peaks, [[30, 30, 30]], atol=1)


def test_gaps_in_a_rhythm_are_not_bridged():
    gaps, rng = (3, 4, 5, 7, 10, 12, 15), np.random.default_rng(0)
    result = confounds.fit_signals([confounds.make_alpha_with_gap(rng, gap) for gap in gaps])
    expected = [row for gap in gaps for row in ([15, 20], [35 + gap, 10])]
    np.testing.assert_allclose(result.peaks[["onset", "duration"]], expected, atol=1.5)
    for alpha, gap in zip(result.band_power("alpha", decibels=True), gaps, strict=True):
        assert alpha[np.abs(result.times - 35 - gap / 2) < gap / 2 - 1].max() < 0.1


def test_a_peak_that_drifts_between_tracks_is_counted_once():
    """Its power is constant. Two tracks that overlap would multiply it."""
    phase = 2 * np.pi * np.cumsum(np.interp(TIME, [0, 60], [15, 22])) / FS
    result = fit(np.array([power_law(seed, 1.5) + 8 * np.sin(phase) for seed in range(7)]))
    assert result.band_power("beta").max() < 2 * 8**2 / 2
    np.testing.assert_allclose(result.peaks["duration"], [59.5] * 7, atol=0.6)


@pytest.mark.parametrize("stopband", [(58, 62), (55, 65), (43, 57)])
def test_notch_on_one_channel_is_excluded(stopband):
    signals = np.array([power_law(seed, 2) for seed in range(3)])
    signals[0] = dsp.sosfiltfilt(dsp.butter(3, stopband, "stop", fs=FS, output="sos"), signals[0])
    with pytest.warns(je.JaxeegWarning, match="notch against it"):
        result = fit(signals, fmax=70)
    np.testing.assert_allclose(result.summary()["exponent"], 2, atol=0.08)
    assert not len(result.peaks)


def test_units_rates_offsets_and_other_channels_change_nothing(made, result):
    faster = dsp.resample_poly(made[0].signal, 5, 2) + 6e4
    with pytest.warns(je.JaxeegWarning, match="skipped row1"):
        again = je.aperiodic(np.array([faster, 0 * faster]) * 1e-6, fs=500, unit="V")
    np.testing.assert_allclose(again.exponent[0], result.exponent[0], atol=0.03)
    np.testing.assert_allclose(again.offset[0], result.offset[0], atol=0.03)
    assert list(again.skipped) == ["row1"]


def test_bad_intervals_have_no_value_and_no_peak():
    signal = STEADY.signal + 40 * np.sin(2 * np.pi * 11 * TIME)
    signal[20 * FS : 30 * FS], signal[45 * FS] = np.nan, 7e5
    result = fit(signal)
    assert np.isnan(result.exponent[0, (result.times > 19.9) & (result.times < 30.1)]).all()
    assert np.nanmax(np.abs(result.exponent - TRUE)) < 0.2
    spans = result.peaks[["onset", "duration", "frequency"]].to_numpy()
    np.testing.assert_allclose(spans, [[0, 20, 11], [30, 30, 11]], atol=1)
    assert result.summary()["minutes"][0] == pytest.approx(48 / 60, abs=0.03)


@pytest.mark.parametrize(
    ("spoilt", "note"),
    [
        (dsp.sosfiltfilt(dsp.butter(4, 30, fs=FS, output="sos"), STEADY.signal), "narrowed to 1–2"),
        (
            dsp.sosfiltfilt(dsp.butter(4, 4, "high", fs=FS, output="sos"), STEADY.signal),
            "narrowed to [5-9]",
        ),
        (STEADY.signal + 100 * np.sin(2 * np.pi * 50.03 * TIME), "narrowed by 48–52 Hz, for mains"),
        (
            dsp.filtfilt(*dsp.iirnotch(60, 15, FS), STEADY.signal),
            "narrowed by 5.*–6.* Hz, for mains",
        ),
    ],
    ids=["low-pass", "high-pass", "hum", "notch"],
)
def test_fit_range_excludes_altered_frequencies(spoilt, note):
    with pytest.warns(je.JaxeegWarning, match=note):
        result = fit(spoilt, fmax=70)
    assert result.exponent.mean() == pytest.approx(TRUE, abs=0.08)
    assert not len(result.peaks)


def test_summary_has_means_per_stage():
    signal = np.where(TIME < 30, power_law(0, 1), power_law(0, 2.5, 3))
    summary = fit(signal, hypnogram=["W", "N3"]).summary().set_index("stage")
    np.testing.assert_allclose(summary["exponent"][["W", "N3", "all"]], [1, 2.5, 1.75], atol=0.1)
    only = fit(signal, hypnogram=["W", "N3"], stages="N3")
    assert np.isnan(only.exponent[0, only.times < 30]).all()
    assert only.summary()["exponent"][0] == pytest.approx(2.5, abs=0.1)


def test_a_change_too_small_for_one_trial_shows_in_their_mean():
    onsets = np.arange(2.0, 57, 4)
    during = ((TIME[:, None] >= onsets) & (TIME[:, None] < onsets + 2)).any(axis=1)
    signals = [np.where(during, power_law(n, 1.7, 2.24), power_law(n, 1.5)) for n in range(7)]
    result = fit(np.array(signals), onsets, window=(-1.5, 2))
    table = result.conditions.query("measure == 'exponent' and 0.5 <= time <= 1.5")
    assert table["change"].mean() == pytest.approx(0.2, abs=0.06)
    assert ((table["low"] < 0.2) & (table["high"] > 0.2)).mean() > 0.8
    assert (table["trials"] == len(onsets)).all()
    assert abs(result.conditions.query("measure == 'alpha_db' and time > 0")["change"].mean()) < 0.4

    events = np.c_[onsets * FS, 0 * onsets, 1 + 0 * onsets].astype(int)
    epochs = mne.Epochs(
        raw_of(np.array(signals), FS), events, tmin=-2, tmax=1.995, baseline=None, verbose="error"
    )
    cut = je.aperiodic(epochs).conditions.query("measure == 'exponent' and 0.5 <= time <= 1.25")
    assert cut["change"].mean() == pytest.approx(0.2, abs=0.06)
    assert "Time from the event" in je.render_report(result)


def test_result_round_trips_through_save(result, tmp_path):
    again = je.load(result.save(tmp_path), je.Aperiodic)
    np.testing.assert_allclose(again.exponent, result.exponent, rtol=1e-5)
    pd.testing.assert_frame_equal(again.peaks, result.peaks, rtol=1e-5)
    assert again.describe() == result.describe()


def test_rhythms_reports_the_same_exponent():
    signal = STEADY.signal + 10 * np.sin(2 * np.pi * 10 * TIME)
    found = je.rhythms(signal, fs=FS)
    assert found.summary()["exponent"][0] == pytest.approx(TRUE, abs=0.08)
    assert found.background["offset"][0] == pytest.approx(STEADY.offset[0], abs=0.1)
    assert f"exponent is {found.background['exponent'][0]:.2f}" in found.describe()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fmin": 30, "fmax": 20}, "fmax= must be 3 Hz or more above fmin=30"),
        ({"fmax": 120}, "too low for 120 Hz"),
        ({"stop": 1.5}, "needs at least 2 s"),
        ({"window": (-1, 1)}, "in seconds from events="),
        ({"bands": "slow=0.5:2"}, "begins below fmin"),
        ({"bands": "offset=2:4"}, "cannot be named 'offset'"),
        ({"passband": (11, 16)}, "filtered to 11–16 Hz, which leaves too little"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
def test_invalid_arguments_raise_input_error(options, message):
    with pytest.raises(je.InputError, match=message):
        fit(STEADY.signal, **options)


@pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
@pytest.mark.parametrize("person", ["S001", "S003", "S026"])
def test_real_rest_agrees_with_specparam(data, person):
    raw = je.read(motor_path(data, person, 2), channels="O1,O2,Pz,Cz,C3,Fz", stop=59)
    theirs = peers.whole(raw.get_data(units="uV"), 160)
    np.testing.assert_allclose(je.aperiodic(raw).summary()["exponent"], theirs, atol=0.2)


def test_real_beta_is_one_peak(data):
    result = je.aperiodic(motor_path(data, "S001", 2), channels="O1")
    beta = result.band_power("beta")
    assert np.nanmax(beta) < 2 * np.nanmedian(beta)
    assert result.peaks["frequency"].between(15, 22).sum() == 1


def test_real_deep_sleep_is_steeper_than_wake(data):
    with pytest.warns(je.JaxeegWarning, match="narrowed"):
        result = je.aperiodic(
            data / "staged/segment_data.csv",
            fs=100,
            hypnogram=data / "staged/segment_stages.csv",
            stage_codes="1=N3,2=N2,3=N1,4=REM,5=W",
        )
    exponent = result.summary().set_index("stage")["exponent"]
    assert exponent["N3"] > exponent["N2"] + 0.3 > exponent["W"] + 0.6
