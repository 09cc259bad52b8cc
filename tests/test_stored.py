"""What earlier releases stored still opens. The files are of simulated signals; never regenerate them."""

import inspect
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from jaxeeg.core.base import Parameters

STORED = Path(__file__).parent / "stored"
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "folder",
    [path.parent for path in sorted(STORED.glob("*/*/settings.json"))],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_a_stored_result_opens_and_draws(folder):
    result = je.load(folder)
    assert result.analysis == folder.name.replace("-", " ")
    assert "<h1>" in je.render_report(result)
    assert "The analysis was" not in result.methods_text()
    assert len(result.summary().columns) > 0


def test_the_second_releases_settings_and_streams_still_work():
    stored, rest = STORED / "1-00e8153", np.asarray(je.simulate.resting_eeg(KEY, 20, 80).signal)
    tuned = je.analyze(rest, fs=80, settings=stored / "tune").settings["model"]["values"]
    assert tuned == pytest.approx(je.load(stored / "tune").settings["model"]["values"])
    sleep = np.asarray(je.simulate.sleep_eeg(jax.random.key(1), 60).signal)
    assert len(je.detect_spindles(sleep, fs=200, settings=stored / "spindle-detector")) == 6
    stages = je.load(stored / "spindles").tables["hypnogram"]
    again = je.detect_spindles(sleep, fs=200, settings=stored / "spindles", hypnogram=stages)
    pd.testing.assert_frame_equal(
        again.table, je.load(stored / "spindles").table, atol=0.005, rtol=0
    )
    records = je.Stream.resume(stored / "stream.npz").push(rest[1000:1200])
    assert [each["calibrated"] for each in records if each["type"] == "phase"] == [True]
    assert je.load(stored / "model.npz").frequencies == pytest.approx([10])


def test_stored_settings_detectors_and_streams_still_work():
    rest = np.asarray(je.simulate.resting_eeg(KEY, 20, 80).signal)
    alpha = je.analyze(rest, fs=80, settings=STORED / "1/tune").band_power(7, 13)[0]
    assert alpha[120:180].mean() > 10 * alpha[20:80].mean()
    sleep = np.asarray(je.simulate.sleep_eeg(jax.random.key(1), 60).signal)
    assert len(je.detect_spindles(sleep, fs=200, settings=STORED / "1/spindle-detector")) == 6
    moving = np.asarray(je.simulate.movement_eeg(KEY, [10.0], 20, amplitude=60))[:2]
    found = je.detect_readiness(moving, STORED / "1/readiness-detector", fs=100)
    assert found.time[found.score.argmax()] == pytest.approx(10.3, abs=0.3)
    stream = je.Stream.resume(STORED / "1/stream.npz")
    stream.push(rest[1000:])
    assert stream.finish()[0]["onset"] == pytest.approx(10, abs=1)


def test_a_stored_model_still_runs():
    """A random walk whose first prior has variance 2, seen with variance 1."""
    track = je.run(je.load(STORED / "1/model.npz"), [3.0, 3.0, 3.0])
    assert track.states[0, 0] == pytest.approx(2)


def test_a_stored_custom_detector_still_works_and_a_stored_result_can_be_reviewed_again():
    sleep = np.asarray(je.simulate.sleep_eeg(jax.random.key(1), 60, 100).signal)
    found = je.detect_events(sleep, fs=100, settings=STORED / "1-0.3/custom-detector")
    stored = je.load(STORED / "1-0.3/bursts")
    np.testing.assert_allclose(found.table["onset"], stored.tables["original"]["onset"], atol=0.01)
    edits = {
        "format_version": 1,
        "result": "762c2ef191f57eaf",
        "edits": [{"action": "reject", "event": 0}],
    }
    assert len(je.review(stored, edits)) == len(found) - 2


THIRD_RELEASE = STORED / "1-095a6a0"


@pytest.mark.parametrize("name", ["stream-all-detectors", "stream-custom-filter"])
def test_resumed_stream_gives_the_records_of_the_release_that_saved_it(name):
    """The stream was saved after 4,200 samples. Up to four records of each type were stored."""
    expected = pd.DataFrame(json.loads((THIRD_RELEASE / "stream-records.json").read_text())[name])
    stream = je.Stream.resume(THIRD_RELEASE / f"{name}.npz")
    blocks = np.load(THIRD_RELEASE / "stream-signal.npy")[4200:].reshape(-1, 10)
    records = [record for block in blocks for record in stream.push(block)] + stream.finish()
    actual = pd.DataFrame(records).groupby("type").head(4).reset_index(drop=True)
    assert set(actual["type"]) == set(stream.types)
    # That release raised alarms at a lower level, also at the end of the alpha rhythm at 50 s.
    expected = expected[(expected["type"] != "departure") | (expected["onset"] < 50)]
    expected = expected.drop(columns="departed").reset_index(drop=True)
    pd.testing.assert_frame_equal(actual[expected.columns], expected, rtol=1e-4, atol=1e-6)


def test_every_public_filter_class_has_a_fixture():
    """`Nonlinear` holds functions, so it cannot be saved. The other exceptions are base classes."""
    classes = {name for name in je.__all__ if inspect.isclass(getattr(je, name))}
    savable = {name for name in classes if issubclass(getattr(je, name), Parameters)}
    stored = {path.stem for path in STORED.glob("*/filters/*.npz")}
    assert savable - stored == {"Filter", "Predictor", "Model", "Nonlinear"}


@pytest.mark.parametrize(
    "path", sorted((THIRD_RELEASE / "filters").iterdir()), ids=lambda path: path.stem
)
def test_stored_filter_gives_the_outputs_of_the_release_that_saved_it(path):
    filter = je.load(path, getattr(je, path.stem))
    if isinstance(filter, je.Gate):  # it runs inside the stored InformedKalman
        assert (filter.threshold, filter.score[-1]) == (0.4, 1)
        return
    with np.load(THIRD_RELEASE / "filter-outputs.npz") as arrays:
        expected = {
            key.split(".")[1]: arrays[key] for key in arrays if key.startswith(f"{path.stem}.")
        }
    outputs = je.run(filter, expected.pop("signal")).outputs
    assert expected.keys() == outputs.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(outputs[name], values, rtol=1e-3, atol=1e-4, err_msg=name)


def test_stored_batch_is_compared_and_updated_after_its_study_has_moved(cli):
    for name in ("batch", "study"):
        shutil.copytree(THIRD_RELEASE / name, name)
    hypnogram = je.load("batch/sub-01_task-rest_eeg").tables["hypnogram"]
    recording = "study/sub-01/eeg/sub-01_task-rest_eeg.edf"
    repeated = je.detect_alpha(recording, settings="batch/sub-01_task-rest_eeg")
    pd.testing.assert_frame_equal(repeated.tables["hypnogram"], hypnogram, check_dtype=False)
    with pytest.raises(je.InputError, match="1 against 1 in a and b"):
        je.compare("batch", by="group")  # the manifest's factors are read, but give groups of one
    status, output, _ = cli("batch", "alpha", "study", "--workers", 1, "--out", "batch")
    assert (status, output.split(".")[0]) == (0, "2 done")
    assert "/data/lab" not in Path("batch/.jaxeeg-batch.json").read_text()
