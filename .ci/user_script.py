"""What a user's type checker must accept, and must refuse. It is checked, and never run.

Each mistake carries an `ignore`, and .ci/run fails if one of them is not needed.
"""

from pathlib import Path
from typing import assert_type

import numpy as np

import jaxeeg as je

raw = je.read("rest.edf", channels=["O1", "O2"], stop=60)
result = je.analyze(raw, method="rls", order=(8, 2), intervals=True)
assert_type(result, je.Spectrum)
assert_type(result.power, np.ndarray)
assert_type(result.channels, list[str])
assert_type(result.settings["model"]["rate"], float)
assert_type(result.save("saved"), Path)
assert_type(je.load("saved", je.Spectrum), je.Spectrum)
assert_type(je.erd("task.edf", "left,right", window=(-2, 4), settings=result), je.ERD)
spindles = je.detect_spindles(np.zeros((2, 9000)), fs=100, hypnogram=["W", "N2", "N2"])
assert_type(je.score_events(spindles, "marks.tsv", overlap=0.3).measures["f1"], float)
je.read_hypnogram("stages.txt", "night.edf", stage_codes={2: "N2"})
kalman = je.Kalman(order=8, process_noise=1e-4)
assert_type(je.smooth(kalman, np.zeros(100)), je.Track)
assert_type(je.tune(kalman, np.zeros(100)).filter, je.Kalman)
assert_type(je.constrained(je.unconstrained(kalman)), je.Kalman)
assert_type(je.load(je.save(kalman, "kalman.npz"), je.Kalman), je.Kalman)
with je.using(device="cpu"):
    je.Stream(160, ["Oz"], lag=0.5).push(np.zeros((1, 8)))

_ = je.analyse  # type: ignore[attr-defined]
_ = je.simulate.resting  # type: ignore[attr-defined]
_ = result.powr  # type: ignore[attr-defined]
_ = spindles.tabel  # type: ignore[attr-defined]
_ = result.settings["modle"]  # type: ignore[typeddict-item]
je.detect_spindles("night.edf", hypnogramm="stages.txt")  # type: ignore[call-arg]
je.analyze("rest.edf", chanels="O1")  # type: ignore[call-arg]
je.analyze("rest.csv", fs="fast")  # type: ignore[arg-type]
je.read("rest.edf", fmax=30)  # type: ignore[call-arg]
je.Kalman(8, proces_noise=1e-4)  # type: ignore[call-arg]
