"""Which worker gets which GPU. The GPUs are made up, and the workers real."""

import os

import pytest

import jaxeeg as je
from jaxeeg.batch import workers
from jaxeeg.batch.cluster import run_on_dask
from jaxeeg.batch.task import Task


@pytest.fixture
def tasks(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "query_accelerators", lambda: ("gpu", 2))
    monkeypatch.setattr(workers, "count_cores", lambda: 6)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-b")
    (tmp_path / "a.csv").write_text("1\n2\n")
    return [Task(je.analyze, tmp_path / "a.csv", tmp_path, {}, {}, False)] * 10


def seen(*arguments):
    plan = workers.plan_workers(*arguments)
    return [(each.environment.get("CUDA_VISIBLE_DEVICES"), each.threads) for each in plan]


def test_each_gpu_has_one_worker_and_the_others_see_none(tasks, monkeypatch):
    assert seen(None, None, tasks) == [("3", 8), ("GPU-b", 8), ("", 1)]
    assert seen("gpu", None, tasks) == [("3", 8), ("GPU-b", 8)]
    assert seen("gpu:1", None, tasks) == [("GPU-b", 8)]
    assert seen("cpu", 2, tasks) == [("", 1)] * 2
    monkeypatch.setattr(workers, "_MAX_SHORT_BYTES", 1)
    assert seen("gpu", None, tasks) == [("3", 1), ("GPU-b", 1)]
    for device, count, cause in (("gpu:2", None, "not there"), ("gpu", 3, "at most 2")):
        with pytest.raises(je.InputError, match=cause):
            seen(device, count, tasks)


def test_workers_receive_planned_environments(tasks):
    def look():
        return os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]

    plan = workers.plan_workers("gpu", None, tasks)
    found = set(dict(run_on_dask(dict.fromkeys(range(32), look), plan, None)).values())
    assert sorted(gpu for _, gpu in found) == ["3", "GPU-b"]
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3,GPU-b"


def test_accelerator_plugin_is_queried_in_subprocess(monkeypatch):
    monkeypatch.setattr(workers.importlib.util, "find_spec", lambda name: True)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "3")
    assert workers.query_accelerators() == ("cpu", 3)
    monkeypatch.setenv("JAX_PLATFORMS", "none")
    with pytest.raises(je.InputError, match="cannot start its devices"):
        workers.query_accelerators()
