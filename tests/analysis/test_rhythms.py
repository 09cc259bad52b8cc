"""`rhythms`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy.rhythms import (
    FS,
    PEAKS,
    after_filter,
    coloured,
    filtered,
    oscillator,
    peaked,
    prominence,
    recovery,
    without_rhythm,
)
from experiments.recordings import motor_path
from jaxeeg.analysis.rhythms.periodogram import compute_periodogram
from jaxeeg.analysis.rhythms.shape import compute_envelope
from jaxeeg.analysis.rhythms.smoother import smooth_oscillators
from jaxeeg.analysis.rhythms.whittle import Fit, compute_expected_periodogram
from tests.support import write_csv

RNG = np.random.default_rng(0)
STATE = oscillator(RNG, 10, 0.6, 200)
SIGNALS = np.array([STATE.real + coloured(RNG, 1), coloured(RNG, 1)])


@pytest.mark.parametrize("frequencies", [(10,), (2, 9, 12)])
def test_oscillators_are_recovered_with_calibrated_intervals(frequencies):
    found = recovery(frequencies, 12)
    assert found["right number"] > 90
    assert found["frequency error (Hz)"] < 0.1
    assert 85 < found["phase held"] < 95
    assert 85 < found["amplitude held"] < 95
    assert found["within 1.645 standard errors"] > 75


@pytest.mark.parametrize("exponent", [1, 2])
def test_one_over_f_noise_has_no_rhythm(exponent):
    assert without_rhythm(exponent, 40) >= 95


def test_oscillator_state_matches_kalman_smoother(x64):
    """On a white background, which `Oscillators` can stand for."""
    damping = np.exp(-np.pi * 0.6 / FS)
    model = je.Oscillators([10.0], [damping], [200 * (1 - damping**2)], 50.0, fs=FS)
    signal = STATE.real + np.random.default_rng(1).normal(0, 50**0.5, len(STATE))
    signal = dsp.sosfiltfilt(dsp.butter(4, 1, "highpass", fs=FS, output="sos"), signal)  # no drift
    track = je.smooth(model, signal[:, None], store=["states", "covariances"])
    fit = Fit(np.array([-50, 0, 1, np.log(100 / FS)]), np.array([[10, *np.log([0.6, 200])]]))
    means, spreads = smooth_oscillators(signal, FS, fit, [0])
    assert_allclose(means[400:-400], model.analytic(track.states)[400:-400, 0], atol=0.05)
    assert spreads[2400] ** 2 == pytest.approx(np.trace(track.covariances[2400]) / 2, rel=0.02)


def test_a_gap_is_missing_and_widens_the_intervals_beside_it():
    signal = SIGNALS[0].copy()
    signal[2000:2200] = np.nan
    whole, broken = (je.rhythms(each, fs=FS) for each in (SIGNALS[0], signal))
    assert broken.table["frequency"].item() == pytest.approx(10, abs=0.15)
    assert np.isnan(broken.phase[0, 2000:2200]).all()
    widths = [np.subtract(*each.amplitude_interval[::-1])[0, 2200:2203] for each in (whole, broken)]
    assert (widths[1] > 1.1 * widths[0]).all()


def test_a_rhythm_is_found_between_gaps_that_leave_only_single_seconds():
    signal = np.where(np.arange(len(STATE)) % 200, SIGNALS[0], np.nan)
    assert je.rhythms(signal, fs=FS).table["frequency"].item() == pytest.approx(10, abs=0.2)


def test_the_unit_and_the_start_change_nothing_else():
    plain, other = je.rhythms(SIGNALS, fs=FS), je.rhythms(20 * SIGNALS + 5000, fs=FS)
    assert_allclose(other.table["frequency"], plain.table["frequency"], atol=0.005)
    assert_allclose(other.table["power"], 400 * plain.table["power"], rtol=0.02)
    assert je.rhythms(SIGNALS, fs=FS, start=20).times[0] == 20


def test_the_command_saves_all_and_batch_joins_it(cli):
    Path("study").mkdir()
    write_csv("study/a.csv", SIGNALS, FS, ("O1", "Fz"))
    write_csv("study/b.csv", SIGNALS[1:], FS, ("Fz",))
    assert cli("batch", "rhythms", "study", "--workers", 1, "--out", "all")[0] == 0
    group = pd.read_csv("all/group.tsv", sep="\t")
    assert list(zip(group["channel"], group["band"], strict=True)) == [
        ("O1", "alpha"),
        ("Fz", "none"),
        ("Fz", "none"),
    ]
    status, output, _ = cli("rhythms", "study/a.csv", "--out", "one")
    assert (status, "1 rhythm on 1 channel" in output) == (0, True)
    loaded, direct = je.load("one", je.Rhythms), je.rhythms("study/a.csv")
    assert_allclose(loaded.phase, direct.phase)
    assert_allclose(loaded.table["power"], direct.table["power"], rtol=1e-5)
    assert "No rhythm" in cli("rhythms", "study/b.csv", "--out", "none")[1]


@pytest.mark.parametrize(
    ("person", "somatas"), [("S001", 9.97), ("S002", 10.97), ("S003", 10.5), ("S004", 10.61)]
)
def test_alpha_is_where_somata_finds_it(data, person, somatas):
    """As `against_somata` of experiments/accuracy measures it, which takes minutes."""
    top = je.rhythms(motor_path(data, person, 2), channels="O1").find_most_prominent()
    assert top["frequency"] == pytest.approx(somatas, abs=0.2)


@pytest.mark.parametrize("width", [0, 0.3, 2])
def test_a_tone_or_a_flat_band_is_one_rhythm_with_its_whole_power(width):
    rng = np.random.default_rng(0)
    freqs = np.fft.rfftfreq(len(STATE), 1 / FS)
    band = np.fft.irfft(
        (np.abs(freqs - 10) <= width / 2) * np.exp(2j * np.pi * rng.random(len(freqs)))
    )
    table = je.rhythms(20 * band / band.std() + coloured(rng, 1), fs=FS).table
    assert table["frequency"].item() == pytest.approx(10, abs=0.2)
    assert table["power"].item() == pytest.approx(400, rel=0.15)


def test_the_extreme_shapes_are_a_gaussian_and_a_box_of_that_width_at_half_height():
    cycles = np.linspace(0, 3, 50)
    assert_allclose(
        compute_envelope(cycles, 1, 0), np.exp(-((np.pi * cycles) ** 2) / np.log(16)), atol=0.01
    )
    assert_allclose(compute_envelope(cycles, 0, 1), np.sinc(cycles), atol=0.01)


def test_jacobian_matches_finite_differences():
    peaks = np.array([[10, 0.3, 5, 0.5, 0.4, 0.6], [20, -1, 3, 0, 0, 0]])
    fit = Fit(np.array([4, 0.5, 1.5, -1]), peaks, shoulders=np.array([[0.5, 4], [3.3, -6]]))
    data, numbers = compute_periodogram(SIGNALS[0], FS, 35), fit.ravel_parameters()
    parts, slopes = compute_expected_periodogram(fit, data)
    for slope, step in zip(slopes, 1e-4 * np.eye(len(numbers))[fit.get_free_mask()], strict=True):
        up, down = (
            compute_expected_periodogram(fit.replace_parameters(numbers + each), data)[0]
            for each in (step, -step)
        )
        assert_allclose(slope / parts.sum(0), (up - down).sum(0) / 2e-4 / parts.sum(0), atol=1e-3)


@pytest.mark.parametrize("height", [6, 20])
@pytest.mark.parametrize("shape", PEAKS)
def test_a_peak_of_any_shape_is_one_rhythm_with_its_true_prominence(shape, height):
    found = prominence(shape, height, PEAKS[shape], 5)
    assert found["one rhythm"] == 100
    assert abs(found["bias"]) < 1
    assert found["worst"] < 2


def test_a_wide_bump_on_a_steep_background_has_no_neighbour_in_a_long_recording():
    found = prominence("Gaussian in dB", 20, 4.7, 4, exponent=2, seconds=600)
    assert (found["one rhythm"], found["worst"] < 1) == (100, True)


def test_a_gaussian_peak_has_its_true_bandwidth():
    signal = peaked(np.random.default_rng(0), "Gaussian", 20, 2, seconds=300)
    assert je.rhythms(signal, fs=FS).table["bandwidth"].item() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    "filter",
    [("FIR", 1, 30), ("FIR", 8, 30), ("2", 2, None), ("8 twice", 5, 30), ("2 twice", 27, 23)],
)
def test_earlier_filter_neither_creates_nor_hides_rhythms(filter):
    found = after_filter(*filter, 4)
    assert found["no rhythm in noise"] == found["just the true one"] == 100
    assert found["its power"] == pytest.approx(100, abs=10)


def test_a_deep_trough_between_two_rhythms_is_no_notch():
    rng, freqs = np.random.default_rng(0), np.fft.rfftfreq(48_000, 1 / FS)
    bumps = 25 * np.exp(-(((freqs - 10) / 1.5) ** 2)) + 25 * np.exp(-(((freqs - 22) / 5) ** 2))
    gains = 100 * 10 ** (bumps / 20) / np.sqrt(1 + freqs)
    signal = np.fft.irfft(np.fft.rfft(rng.standard_normal(48_000)) * gains) / 10
    result = je.rhythms(filtered(signal, "FIR", 7, 28), fs=FS, passband=(7, 28))
    assert_allclose(result.table["frequency"], [10, 21.9], atol=0.3)
    assert "notch" not in " ".join(result.settings["inferred"])


def test_undetected_low_order_high_pass_creates_no_rhythm():
    noise = [peaked(np.random.default_rng(seed), "flat", 0, 1, seconds=900) for seed in range(2)]
    assert not len(je.rhythms(filtered(np.array(noise), "1", 2, None), fs=FS).table)


def test_fit_is_limited_to_passband_and_reports_it():
    signals = [filtered(SIGNALS[0], "2 twice", 17, 15), filtered(SIGNALS[1], "FIR", 11, 16)]
    with pytest.warns(je.JaxeegWarning, match="row1.*too little.*to tell a rhythm from the filter"):
        result = je.rhythms([filtered(signals[0], "FIR", 4, 25), signals[1]], fs=FS)
    fitted = np.isfinite(
        np.interp([2, 6, 10, 16, 22, 32], result.details["freqs"], result.details["background"][0])
    )
    assert fitted.tolist() == [False, True, True, False, True, False]
    assert result.table["frequency"].item() == pytest.approx(10, abs=0.15)
    page = je.render_report(result)
    assert "sought only in" in page
    assert "a notch was left out" in page


@pytest.mark.parametrize("options", [{"fmax": 2}, {"fmax": 3.3}, {"time_step": 1e4}])
def test_a_low_fmax_and_a_long_step_give_a_report(options):
    assert "Rhythms" in je.render_report(je.rhythms(SIGNALS, fs=FS, **options))


@pytest.mark.filterwarnings("ignore:skipped")
def test_rhythms_rejects_too_low_fmax():
    with pytest.raises(je.InputError, match="raise fmax="):
        je.rhythms(SIGNALS, fs=FS, fmax=1)
