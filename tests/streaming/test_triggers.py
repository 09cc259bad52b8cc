"""One trigger a cycle."""

import numpy as np
import pytest

import jaxeeg as je

FS, CYCLES = 100, 60
TIME = np.arange(CYCLES * FS) / FS
# A cycle a second, with its crests on the whole seconds. From 40 s on it is small.
SIGNAL = np.where(TIME < 40, 80, 15) * np.cos(2 * np.pi * TIME) + np.random.default_rng(0).normal(
    0, 8, len(TIME)
)
OPTIONS = {
    "phase": (0.5, 2),
    "target_phase": 0,
    "calibration": 18,
    "only_phase": True,
    "triggers": True,
}


def triggers(stream, block=5, start=0, stop=CYCLES * FS):
    records = [
        each for at in range(start, stop, block) for each in stream.push(SIGNAL[at : at + block])
    ]
    return np.array(
        [(each["time"], each["known"]) for each in records if each["type"] == "trigger"]
    ).T


@pytest.mark.parametrize("block", [2, 10, 50])
def test_one_trigger_precedes_each_peak(block):
    times, known = triggers(je.Stream(FS, refractory=0, **OPTIONS), block, stop=4000)
    assert np.diff(times).min() > 0.7
    assert (times - known >= 0).all()
    assert (times - known <= 1.5 * block / FS).all()
    np.testing.assert_allclose(times[(times > 19.5) & (times < 39.5)], np.arange(20, 40), atol=0.08)


def test_refractory_period_and_thresholds_suppress_triggers(tmp_path):
    stream = je.Stream(FS, refractory=2.5, min_amplitude=50, **OPTIONS)
    first = triggers(stream, stop=2550)[0]
    stream.save(tmp_path / "state.npz")
    times = np.r_[first, triggers(je.Stream.resume(tmp_path / "state.npz"), start=2550)[0]]
    np.testing.assert_allclose(np.diff(times[times > 18]), 3, atol=0.15)
    assert 37 < times[-1] < 42
    assert not triggers(je.Stream(FS, max_uncertainty=1e-3, **OPTIONS), stop=2000).size


def test_trigger_options_require_their_prerequisites():
    with pytest.raises(je.InputError, match="triggers= needs target_phase="):
        je.Stream(FS, phase=(8, 12), triggers=True)
    with pytest.raises(je.InputError, match="refractory= needs triggers="):
        je.Stream(FS, phase=(8, 12), target_phase=0, refractory=1)
