"""Traced programs on disk."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxeeg as je
from jaxeeg import source_state
from jaxeeg.runtime import cache, exported
from jaxeeg.runtime.blocks import run_in_blocks
from tests.support import ar_signal

SIGNALS = [np.asarray(ar_signal(700))]


class CustomLMS(je.LMS):
    pass


def errors(filter, stride=1):
    return run_in_blocks("", filter, SIGNALS, ("errors",), stride)[0]


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Return a function that resets the cache as a new process would, and returns a list with one item per trace."""

    def reset_cache(trace=exported._export_program):
        traces = []
        monkeypatch.setattr(cache, "trace_cache", exported.TraceCache(tmp_path))
        monkeypatch.setattr(
            exported, "_export_program", lambda *arguments: traces.append(1) or trace(*arguments)
        )
        return traces

    return reset_cache


def test_cached_program_is_retraced_only_if_entry_is_damaged(restart, tmp_path):
    expected = errors(je.LMS(2, 0.02))
    restart()
    errors(je.LMS(2, 0.01))
    (entry,) = tmp_path.iterdir()
    for count in (0, 1):
        traces = restart()
        assert_array_equal(errors(je.LMS(2, 0.02)), expected)
        assert len(traces) == count
        entry.write_bytes(entry.read_bytes()[:-9])


def test_each_program_variant_has_separate_entry(restart, tmp_path, monkeypatch):
    restart()
    for filter, stride in ((je.LMS(2), 1), (je.LMS(2), 2), (je.LMS((1, 1)), 1), (je.NLMS(2), 1)):
        errors(filter, stride)
    with je.using(precision="float32"):
        errors(je.LMS(2))
    monkeypatch.setattr(exported, "_get_code_version", lambda: ("another version", jax.__version__))
    restart()
    errors(je.LMS(2))
    assert len(list(tmp_path.iterdir())) == 6


def test_custom_filter_is_not_cached(restart, tmp_path):
    expected = errors(je.LMS(2))
    restart()
    assert_array_equal(errors(CustomLMS(2)), expected)
    assert not list(tmp_path.iterdir())


def test_cache_is_bypassed_after_the_source_changes(
    restart, tmp_path, tmp_path_factory, monkeypatch
):
    package = tmp_path_factory.mktemp("package")
    (module := package / "lms.py").write_text("GAIN = 1")
    monkeypatch.setattr(source_state, "__file__", str(package / "source_state.py"))
    monkeypatch.setattr(source_state, "_STATE_AT_IMPORT", source_state._stat_source_files())
    restart()
    expected = errors(je.LMS(2))
    (entry,) = tmp_path.iterdir()
    entry.unlink()
    module.write_text("GAIN = 20")
    restart()
    assert_array_equal(errors(je.LMS(2)), expected)
    assert not list(tmp_path.iterdir())
