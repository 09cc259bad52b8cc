"""`analyze` on signals whose spectrum is known, and on real EEG."""

import jax
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from experiments.accuracy import spectrum as accuracy
from jaxeeg.analysis.spectrum import frames
from tests.support import BANDS, SIGNAL, eeg, raw_of


def test_real_eyes_open_and_closed_and_movement(data):
    measured = accuracy.measure(data)
    rest, erd = (pd.DataFrame(measured[name]).T for name in ("open_closed", "erd_depth"))
    assert (len(rest), len(erd)) == (5, 4)
    assert rest["power_over_welch"].between(0.75, 1.25).all()
    assert rest["peak_error_hz"].abs().max() <= 0.5
    assert rest["r"].mean() >= 0.8
    assert rest["auc"].mean() >= rest["envelope_auc"].mean()
    assert erd["ours"].mean() >= 0.7 * erd["band_pass"].mean()


@pytest.mark.parametrize("method", ["smoother", "kalman", "rls", "lms", "nlms"])
def test_each_method_finds_the_known_power_and_peak(method):
    row = je.analyze(SIGNAL, fs=200, method=method).summary().iloc[0]
    assert row["alpha"] == pytest.approx(
        400 + 60 * np.log(13 / 7), rel=0.25 if "lms" in method else 0.15
    )
    assert row["alpha_peak"] == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("order", [(6, 2), "auto"])
def test_other_orders(order):
    result = je.analyze(SIGNAL, fs=200, order=order)
    assert result.summary()["alpha_peak"][0] == pytest.approx(10, abs=0.4)
    assert sum(result.settings["model"]["order"]) >= 8


def test_strong_narrow_rhythm_keeps_its_power_with_little_leakage():
    ratios = accuracy.sharp_rhythms()["a 30 µV tone"]
    assert ratios["alpha"] == pytest.approx(1, abs=0.05)
    assert ratios["beta"] < 1.3


def test_result_has_documented_layout(clean):
    assert clean.power.shape == (1, 141, 400)
    assert_allclose(clean.freqs, np.arange(141) / 4)
    assert_allclose(clean.times, np.arange(400) / 10)
    assert list(clean.bands) == ["time", "channel", *BANDS, "alpha_peak"]
    assert clean.band_power(0, 35).mean() == pytest.approx(SIGNAL.var(), rel=0.05)
    tfr = clean.to_mne()
    assert isinstance(tfr, mne.time_frequency.RawTFR)
    assert_allclose(tfr.get_data(), clean.power.astype(float) * 1e-12)


def test_plot_topomap_ignores_bad_intervals():
    signals = np.array([eeg(10, seed=seed, alpha=8 * seed) for seed in range(4)])
    signals[:, -150:], signals[1, 600:800] = 0, np.nan
    result = je.analyze(raw_of(signals, 200, ["Fz", "C3", "C4", "Oz"]), process_noise=1e-4)
    with pytest.warns(je.JaxeegWarning, match="NaN"):
        tfr = result.to_mne()
    means = np.nanmean(tfr.get_data(fmin=8, fmax=12), axis=(1, 2))
    image = tfr.plot_topomap(fmin=8, fmax=12, show=False).axes[0].images[0]
    assert np.isfinite(image.get_array()).mean() > 0.5
    assert image.get_clim()[1] == pytest.approx(means.max(), rel=0.02)
    assert np.isnan(tfr.data).any()


def test_the_smoother_has_no_lag_and_a_finer_resolution_is_sharper():
    signal = np.asarray(
        jax.vmap(je.simulate.resting_eeg)(jax.random.split(jax.random.key(0), 4)).signal
    )

    def edges(**options):
        result = je.analyze(signal, fs=160, **options)
        power = result.band_power(7, 13).reshape(-1, 200).mean(axis=0)
        share = (power - power[30:70].mean()) / (power[130:170].mean() - power[30:70].mean())
        return [np.argmax(share[50:] > level) / 10 + 5 for level in (0.1, 0.5, 0.9)]

    sharp, blunt = edges(time_resolution=0.5), edges(time_resolution=4)
    assert edges()[1] == pytest.approx(10, abs=0.25)
    assert sharp[2] - sharp[0] < 0.5 * (blunt[2] - blunt[0])


def test_the_default_is_the_optimum_and_a_tolerance_adapts_faster(clean, monkeypatch):
    best, faster = clean.settings["model"], je.analyze(SIGNAL, fs=200, tolerance=0.04)
    model, details = faster.settings["model"], faster.arrays["details"]
    monkeypatch.setattr("jaxeeg.analysis.spectrum.model.LONG_DURATION", 30)
    assert je.analyze(SIGNAL, fs=200).settings["model"] == model
    assert best["values"] == best["optimum"] == model["optimum"]
    assert model["values"]["row0"] > 10 * model["optimum"]["row0"]
    loss = np.interp(
        -np.log(model["time_resolution"]["row0"]),
        -np.log(details["grid"][0]),
        details["grid_losses"][0],
    )
    assert loss - np.nanmin(details["losses"]) == pytest.approx(0.04, abs=0.005)


@pytest.mark.parametrize(("unit", "scale"), [("V", 1e-6), ("mV", 1e-3)])
def test_any_unit_gives_the_same_spectrum(clean, unit, scale):
    assert_allclose(je.analyze(SIGNAL * scale, fs=200, unit=unit).power, clean.power, rtol=1e-3)
    with pytest.warns(je.JaxeegWarning, match="look like .*volts"):
        assert je.analyze(SIGNAL * scale, fs=200).unit == "a.u."


def test_lms_divergence_error_suggests_stable_step_size():
    with pytest.raises(je.InputError, match="diverged") as caught:
        je.analyze(SIGNAL, fs=200, method="lms", step_size=0.01)
    step = float(str(caught.value).split("step_size=")[1].split()[0])
    assert np.isfinite(je.analyze(SIGNAL, fs=200, method="lms", step_size=step).power).all()


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (SIGNAL[:0], {}, "length of 0"),
        (SIGNAL[:2], {}, "length of 2 samples"),
        (np.c_[SIGNAL, SIGNAL], {}, r"\(channels, time\)"),
        (np.zeros(8000), {}, "no usable channel"),
        (SIGNAL, {"fs": 1}, "1 Hz, is too low"),
        (SIGNAL, {"fs": None}, "fs="),
        (SIGNAL, {"fmax": 120}, "200 Hz, is too low for 120 Hz"),
        (SIGNAL, {"order": 5000}, "order"),
        (SIGNAL, {"method": "rls", "forgetting": 1.5}, r"forgetting= must lie in \(0, 1\]"),
        (SIGNAL, {"forgetting": 0.9}, "takes process_noise="),
        (SIGNAL, {"time_step": 1e-6}, "limit"),
        (SIGNAL, {"start": 50}, "within 0–40 s"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
def test_errors_name_the_cause(signal, options, message):
    with pytest.raises(je.InputError, match=message):
        je.analyze(signal, **{"fs": 200} | options)


def test_analyze_accepts_integers_low_rates_and_time_range():
    result = je.analyze(eeg(40, 50).round().astype(np.int16), fs=50, unit="uV", start=10, stop=30)
    assert (result.freqs[-1], result.times[0], len(result.times)) == (21.75, 10, 200)
    assert "gamma" not in result.bands


def test_a_long_result_widens_its_step_by_averaging(clean, monkeypatch):
    monkeypatch.setattr(frames, "_DEFAULT_VALUE_COUNT", 141 * 100)
    wide = je.analyze(SIGNAL, fs=200)
    assert_allclose(wide.power, clean.power.reshape(1, 141, 100, 4).mean(axis=-1), rtol=1e-5)
    assert_allclose(wide.times, clean.times.reshape(100, 4).mean(axis=-1))
