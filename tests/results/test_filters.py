"""Filters and models, saved and loaded."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxeeg as je
from tests.models import Trend, random_fields, varying_model

BY_CHANNEL = (
    je.InformedKalman(np.eye(2), np.eye(2)).pinned((2,)).replace_unchecked(fast_noise=np.ones(2))
)
FILTERS = [
    je.Kalman((3, 1), np.full(4, 1e-3, "float32"), degrees_of_freedom=5.0),
    je.Forecaster(je.RLS(2), 3),
    je.FixedLagSmoother(Trend(), 4),
    je.AdaptiveBandpass(),
    je.PoleTracker(4),
    je.InformedKalman.constant_velocity(slow_noise=0.1, alpha=je.Gate([0, np.nan, 1])),
    je.InformedKalman(np.eye(1) * 1j, np.eye(1)),
    BY_CHANNEL,
    varying_model(random_fields(0, length=5)),
    je.Switching([Trend(), Trend(np.zeros(2) + 3)], score=np.arange(4.0)),
]


@pytest.mark.parametrize("filter", FILTERS, ids=lambda filter: type(filter).__name__)
def test_save_and_load_round_trip(filter, tmp_path):
    loaded = je.load(je.save(filter, tmp_path / "my filter"))
    assert jax.tree.structure(loaded) == jax.tree.structure(filter)
    for ours, theirs in zip(*map(jax.tree.leaves, (loaded, filter)), strict=True):
        assert_array_equal(ours, theirs, strict=True)


def rewritten(path, change, **more):
    with np.load(path) as file:
        arrays = dict(file)
    layout = json.loads(str(arrays["filter"]))
    change(layout)
    np.savez(path, **arrays | {"filter": json.dumps(layout)} | more)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:200]), "neither a whole saved filter"),
        (lambda path: rewritten(path, len, format_version=99), "upgrade jaxeeg"),
        (lambda path: rewritten(path, lambda x: x["fields"].update(forgetting=2)), "must lie in"),
        (lambda path: rewritten(path, lambda x: x["fields"].update(speed=2)), "class has changed"),
        (
            lambda path: rewritten(
                path, lambda x: x.update({"module": "pathlib", "class": "Path"})
            ),
            "import or define that class",
        ),
    ],
)
def test_load_rejects_corrupt_file(spoil, message, tmp_path):
    spoil(path := je.save(je.RLS(2), tmp_path / "rls.npz"))
    with pytest.raises(je.InputError, match=message):
        je.load(path)


def test_save_keeps_other_files_and_load_rejects_wrong_class(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(je.InputError, match="not a saved filter"):
        je.save(je.RLS(2), path)
    with pytest.raises(je.InputError, match="holds a function"):
        je.save(Trend().replace_unchecked(spread=lambda: 1), path, overwrite=True)
    assert path.read_text() == "mine"
    with pytest.raises(je.InputError, match="holds a RLS, not a Kalman"):
        je.load(je.save(je.RLS(2), path, overwrite=True), je.Kalman)
