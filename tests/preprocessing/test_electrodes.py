"""Bad channels: found, kept out of references and headlines, left out, or rebuilt."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.errors import collect_warnings
from jaxeeg.io.channels.positions import get_standard_positions
from jaxeeg.preprocessing.loading import open_any
from jaxeeg.preprocessing.quality import assess_quality
from tests.support import eeg, raw_of

NAMES = mne.channels.make_standard_montage("biosemi32").ch_names
PLACES = np.array(list(get_standard_positions(NAMES).values()))
C3, OZ, FP1 = map(NAMES.index, ("C3", "Oz", "Fp1"))


def spread_from(place, width):
    return np.exp(-0.5 * (np.linalg.norm(PLACES - place, axis=1) / width) ** 2)[:, None]


def scalp(seconds=20):
    """A source under each electrode, which its neighbours share, and a little noise of its own."""
    sources = (eeg(seconds, 100, seed, alpha=3) for seed in range(len(NAMES)))
    field = sum(
        spread_from(place, 0.05) * each for place, each in zip(PLACES, sources, strict=True)
    )
    return field + np.random.default_rng(0).normal(0, 1, field.shape)


SOUND = scalp()
OTHER = eeg(20, 100, 99, alpha=0)
FAULTS = {
    "loud": (SOUND[C3] + 12 * OTHER, "noisy"),
    "loud at times": (SOUND[C3] + 25 * OTHER * (np.arange(2000) < 500), "noisy"),
    "hiss": (SOUND[C3] + np.random.default_rng(1).normal(0, 150, 2000), "noisy"),
    "dead": (OTHER / 100, "nearly flat"),
    "loose": (1.5 * OTHER, "unlike its neighbours"),
    "amplified": (2.5 * SOUND[C3], "unlike its neighbours"),
    "inverted": (-SOUND[C3], "unlike its neighbours"),
}


def with_fault(kind="loud"):
    return raw_of(
        np.where(np.arange(len(NAMES))[:, None] == C3, FAULTS[kind][0], SOUND), 100, NAMES
    )


@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_is_found_and_stays_out_of_the_average(kind):
    recording = open_any(with_fault(kind), reference="average")
    assert recording.faulty == {"C3": FAULTS[kind][1]}
    others = np.delete(SOUND, C3, 0)
    assert_allclose(np.delete(recording.load(), C3, 0), others - others.mean(axis=0), atol=1e-9)


def test_blinks_and_a_strong_local_rhythm_are_no_faults():
    time = np.arange(2000) / 100
    blinks = (
        400 * spread_from(PLACES[FP1] * [0, 1, 1], 0.05) * np.exp(-(((time % 2 - 1) / 0.1) ** 2))
    )
    alpha = 150 * spread_from(PLACES[OZ], 0.04) * np.sin(2 * np.pi * 10 * time)
    assert open_any(raw_of(SOUND + blinks + alpha, 100, NAMES)).faulty == {}
    unrelated = [eeg(20, 100, seed, alpha=200 * (seed == 0)) for seed in range(8)]
    assert open_any(raw_of(unrelated, 100, NAMES[:8])).faulty == {}


def test_bad_channel_is_reported_and_excluded_from_headline():
    raw = with_fault().pick(["C3", "Cz", "C4", "Pz"])
    with pytest.warns(je.JaxeegWarning, match=r"bad channels.*C3 \(noisy\)"):
        result = je.analyze(raw, process_noise=1e-4)
    assert result.bad_channels == {"C3": "noisy"}
    assert result.summary()["alpha"].idxmax() == result.channels.index("C3")
    assert "C3" not in result.describe()


def test_exclude_leaves_a_channel_out_of_the_results_and_the_average():
    raw = raw_of(SOUND, 100, NAMES)
    recording = open_any(raw, exclude="c3,Oz", reference="average")
    others = np.delete(SOUND, [C3, OZ], 0)
    assert_allclose(recording.load(), others - others.mean(axis=0), atol=1e-9)
    assert recording.left_out == {"C3": "excluded", "Oz": "excluded"}
    assert open_any(raw, exclude="C3", channels="C3,C4").channels == ["C4"]
    with pytest.raises(je.InputError, match="exclude=: no channel 'C33'"):
        open_any(raw, exclude="C33")
    with pytest.raises(je.InputError, match="leaves no channel"):
        open_any(raw, exclude="C3", channels="C3", reference="average")


def test_interpolation_is_mnes_and_near_the_lost_signal(tmp_path):
    (raw := with_fault()).info["bads"] = ["P4"]
    raw.save(tmp_path / "cap_raw.fif", fmt="double", verbose="error")
    with collect_warnings():
        theirs = je.read(tmp_path / "cap_raw.fif")
    theirs.info["bads"].append("C3")
    theirs.interpolate_bads(origin="auto", verbose="error")
    ours = je.read(tmp_path / "cap_raw.fif", interpolate=True)
    assert ours.info["bads"] == []
    assert_allclose(ours.get_data(), theirs.get_data(), atol=1e-10)
    assert np.corrcoef(ours.get_data("C3")[0], SOUND[C3])[0, 1] > 0.95
    one = open_any(raw, interpolate=True, reference="average", channels="C3")
    assert one.interpolated == {"C3": "noisy", "P4": "marked bad"}
    assert_allclose(one.load()[0], 1e6 * (ours.get_data()[C3] - ours.get_data().mean(0)), atol=1e-3)
    with pytest.raises(je.InputError, match="at least 8 good"):
        open_any(with_fault().pick(["C3", "Cz", "C4", "Pz"]), interpolate=True)


def test_a_real_broken_electrode_changes_no_other_channel(data):
    path = data / "eegmmidb/S004R01.edf"
    with collect_warnings():
        found, without = (
            je.analyze(path, reference="average", exclude=each, process_noise=1e-4)
            for each in (None, "Ft8")
        )
    assert found.bad_channels == {"Ft8.": "noisy"}
    assert "Ft8" not in found.describe()
    assert_allclose(
        found.summary().query("channel != 'Ft8.'")["alpha"], without.summary()["alpha"], rtol=1e-3
    )
    for run in ("S001R01", "S001R02", "S002R02", "S026R01"):
        assert open_any(data / f"eegmmidb/{run}.edf").faulty == {}


def test_bad_channel_detection_is_independent_of_requested_channels():
    assert list(open_any(with_fault("loose"), channels=["C3", "Oz"]).faulty) == ["C3"]


def test_laplacian_skips_requested_bad_channel():
    with pytest.warns(je.JaxeegWarning, match="cannot be taken at C3"):
        found = open_any(with_fault(), channels=["C3", "Oz"], reference="laplacian")
    assert found.channels == ["Oz"]


@pytest.mark.parametrize(
    ("options", "reference_names"),
    [
        ({"reference": "average"}, NAMES),
        ({"reference": "T7,T8", "channels": "Cz"}, ["T7", "T8"]),
        ({"channels": "Cz-Oz"}, ["Oz"]),
    ],
)
def test_zero_reference_channel_has_a_signal_after_rereferencing(options, reference_names):
    index = NAMES.index("Cz")
    recording = open_any(raw_of(SOUND - SOUND[index], 100, NAMES), **options)
    row = [name[:2] for name in recording.channels].index("Cz")
    expected = SOUND[index] - SOUND[[NAMES.index(name) for name in reference_names]].mean(axis=0)
    assert_allclose(recording.load()[row], expected, atol=1e-9)
    assert assess_quality(recording).bad[row] == {}


@pytest.mark.parametrize("case", ["distant reference", "average reference", "two zero channels"])
def test_dead_channel_is_not_taken_for_the_reference(case):
    signals = {
        "distant reference": SOUND - 4 * OTHER,
        "average reference": SOUND - SOUND.mean(axis=0),
        "two zero channels": SOUND - SOUND[OZ],
    }[case]
    signals[C3] = 0
    assert (
        "flat" in assess_quality(open_any(raw_of(signals, 100, NAMES), reference="average")).bad[C3]
    )


@pytest.mark.parametrize("noise_std", [0, 0.5])
def test_bridged_electrodes_are_named(noise_std):
    signals = SOUND.copy()
    signals[NAMES.index("CP1")] = SOUND[C3] + np.random.default_rng(0).normal(0, noise_std, 2000)
    with pytest.warns(je.JaxeegWarning, match="bridged electrodes.*: C3 with CP1;"):
        open_any(raw_of(signals, 100, NAMES), channels="C3")
    assert open_any(raw_of(signals, 100, NAMES), channels="Oz").warnings == []
    assert open_any(raw_of(SOUND / 10, 100, NAMES)).warnings == []
