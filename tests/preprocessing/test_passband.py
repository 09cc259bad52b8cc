"""A recording that was filtered before it reached us."""

import math

import mne
import numpy as np
import pytest
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.errors import collect_warnings
from jaxeeg.preprocessing.loading import open_any
from jaxeeg.preprocessing.passband import Passband, find_passbands
from jaxeeg.preprocessing.quality import assess_quality
from tests.support import raw_of

FS = 200.0


def noise(exponent=1.0, seconds=60, peak=(0, 10, 1), channels=4):
    """1/f, with a Gaussian peak of this many dB, at this frequency, and of this SD."""
    freqs = np.fft.rfftfreq(length := round(seconds * FS), 1 / FS)
    bump = peak[0] / 10 * np.exp(-0.5 * ((freqs - peak[1]) / peak[2]) ** 2)
    white = np.fft.rfft(np.random.default_rng(0).normal(0, 40, (channels, length)))
    return np.fft.irfft(white * np.sqrt(np.maximum(freqs, 0.1) ** -exponent * 10**bump))


def butterworth(signals, band):
    return dsp.sosfiltfilt(dsp.butter(4, band, "bandpass", fs=FS, output="sos"), signals)


def fir(signals, band):
    """MNE's, with its −6 dB points at the band's edges."""
    low, high = band
    widths = {"l_trans_bandwidth": min(low, 2), "h_trans_bandwidth": 2}
    edges = low + min(low, 2) / 2, high - 1
    return mne.filter.filter_data(signals, FS, *edges, **widths, verbose="error")


def passbands(source, **reading):
    recording = open_any(source, **reading)
    return list(find_passbands(recording, assess_quality(recording)).values())


@pytest.mark.parametrize("apply", [butterworth, fir])
@pytest.mark.parametrize("band", [(1, 30), (2, 20), (4, 8), (11, 16)])
def test_the_cut_offs_are_found_from_the_signal(apply, band):
    found = np.median(passbands(apply(noise(), band), fs=FS), axis=0)
    assert found == pytest.approx(band, rel=0.2)


@pytest.mark.parametrize(
    ("exponent", "peak"),
    [(0, (0, 10, 1)), (0, (20, 10, 2)), (1, (30, 8, 2)), (1, (20, 2, 0.5)), (3.5, (15, 13, 1))],
)
def test_no_background_peak_drift_or_notch_is_taken_for_a_filter(exponent, peak):
    signals = noise(exponent, 120, peak)
    drift = 300 * np.sin(np.arange(signals.shape[1]) / FS) * bool(exponent)
    notched = dsp.filtfilt(*dsp.iirnotch(50, 30, FS), signals + drift)
    assert passbands(notched, fs=FS) == [Passband()] * 4


def test_option_overrides_header_and_header_overrides_spectrum_unless_refiltered():
    raw = raw_of(noise(), FS).filter(1, 40, verbose="error")
    assert passbands(raw) == [Passband(1, 40)] * 4
    assert passbands(raw, passband=(0, math.inf)) == [Passband()] * 4
    assert passbands(raw, channels="C1-C2") == [Passband(1, 40)]
    again = mne.io.RawArray(butterworth(raw.get_data(), (8, 13)), raw.info, verbose="error")
    assert passbands(again)[0] == pytest.approx((8, 13), rel=0.15)


@pytest.mark.parametrize("detect", [je.detect_spindles, je.detect_alpha, je.detect_waves])
def test_broadband_detector_reports_narrow_passband(detect):
    with pytest.warns(je.JaxeegWarning, match=r"filtered to 1.*needs"):
        assert len(detect(butterworth(noise(channels=1), (11, 16)), fs=FS)) == 0


def test_removed_band_has_no_value_and_filter_edge_is_not_a_peak():
    signal = noise(channels=1, seconds=40)
    with collect_warnings() as heard:
        result = je.analyze(butterworth(signal, (8.5, 26)), fs=FS, process_noise=1e-4)
    assert "no value for delta, theta, gamma" in " ".join(heard)
    for table in (result.summary(), result.bands):
        assert table[["delta", "theta", "gamma", "alpha_peak"]].isna().all().all()
        assert table["beta"].notna().all()
    assert result.passbands["row0"] == pytest.approx((8.5, 26), rel=0.15)
    with collect_warnings():
        erd = je.erd(butterworth(signal, (3, 24)), [10, 20, 30], fs=FS)
    assert list(erd.band_edges) == list(erd.table["band"].unique()) == ["theta", "alpha", "beta"]


def test_phase_outside_passband_raises_and_prediction_warns():
    signal = butterworth(noise(channels=1, seconds=20), (11, 16))
    with collect_warnings(), pytest.raises(je.InputError, match="filtered to"):
        je.phase(signal, (4, 8), fs=FS)
    assert np.isfinite(je.phase(signal, (11, 16), fs=FS).phase).all()
    with pytest.warns(je.JaxeegWarning, match="easy to predict"):
        je.predict(signal, fs=FS, order=4)


@pytest.mark.parametrize("filtered", [False, True])
def test_header_high_pass_applies_unless_spectrum_contradicts_it(filtered):
    gentle = dsp.butter(1, 10, "highpass", fs=FS, output="sos")
    raw = raw_of(dsp.sosfilt(gentle, noise(2)) if filtered else noise(2), FS)
    with raw.info._unlock():
        raw.info["highpass"] = 10.0
    assert {each.low for each in passbands(raw)} == {10 * filtered}
