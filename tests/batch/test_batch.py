"""`jaxeeg batch`, alone and on a real Dask cluster on loopback."""

import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxeeg as je
from jaxeeg.batch import cluster as on_cluster
from jaxeeg.batch.workers import Worker
from jaxeeg.errors import collect_warnings, warn
from tests.studies import write_study
from tests.support import eeg, write_csv

QUICK = "--process-noise", "1e-4"


@pytest.fixture
def study(tmp_path):
    for number in range(4):
        (tmp_path / f"study/sub-{number}").mkdir(parents=True)
        write_csv(tmp_path / f"study/sub-{number}/rest.csv", eeg(10, seed=number), 200)
    return tmp_path / "study"


def statuses(out="out"):
    return pd.read_csv(f"{out}/summary.tsv", sep="\t").set_index("folder")["status"].to_dict()


def assert_equals_serial(study):
    for number in range(4):
        expected = je.analyze(study / f"sub-{number}/rest.csv", process_noise=1e-4).power
        assert_array_equal(je.load(f"out/sub-{number}_rest").power, expected)


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_batch_continues_after_bad_file_and_reruns_only_changed_recordings(cli, study, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)  # as with no extra installed
    (study / "broken.edf").write_text("no EEG")
    arguments = "batch", "analyze", study, "--out", "out", *QUICK
    assert cli(*arguments)[0] == 1
    assert statuses() == {"broken": "failed"} | {f"sub-{n}_rest": "done" for n in range(4)}
    assert "EDF or BDF header" in Path("out/summary.tsv").read_text()
    assert_equals_serial(study)

    (study / "broken.edf").unlink()
    write_csv(study / "sub-1/rest.csv", eeg(10, seed=9), 200)
    Path("out/sub-2_rest/bands.tsv").unlink()
    write_csv(study / "rest.csv", eeg(10), 200)
    assert cli(*arguments)[0] == 0
    assert list(statuses().values()) == ["done", "unchanged", "done", "done", "unchanged"]
    assert cli(*arguments, "--fmax", 34)[0] == 0
    assert set(statuses().values()) == {"done"}
    assert cli("batch", "alpha", study, "--out", "out")[0] == 1  # it would lose the spectra
    assert je.load("out/rest").analysis == "spectrum"
    assert "pip install" in cli(*arguments, "--workers", 2)[2]


def test_a_bids_study_of_referential_psgs_gives_the_true_densities(cli, tmp_path):
    truth = write_study(tmp_path / "bids", [1, 3, 6], ["W", *["N2"] * 4, "N3"])
    write_study(tmp_path / "bids/derivatives", [1], ["N2"])
    (tmp_path / "bids/sub-01/eeg/sub-01_task-<b>_eeg.edf").write_text("no EEG")
    flags = "--channels", "C3-M2,C4-M1", "--hypnogram", "{dir}/{base}_stages.xml", "--coupling"
    assert cli("batch", "spindles", "bids", *flags, "--out", "out")[0] == 1
    group = pd.read_csv("out/group.tsv", sep="\t", dtype={"subject": str})
    assert list(group)[:5] == ["recording", "subject", "task", "channel", "stage"]
    n2 = group[group["stage"] == "N2"]
    assert n2.groupby("subject")["density"].mean().to_dict() == pytest.approx(truth, abs=0.3)
    assert n2["mean_slow_phase"].abs().max() < 0.6
    assert group["count"][group["stage"].isin(["W", "N3"])].sum() == 0
    page = Path("out/index.html").read_text()
    assert "EDF or BDF header" in page
    assert "<b>" not in page
    assert [Path("out", link).exists() for link in re.findall(r'<a href="(.*?)"', page)] == [
        True
    ] * 3


def test_worker_crash_does_not_rerun_finished_tasks(tmp_path):
    class Counted:
        def __init__(self, name):
            self.log, self.fatal = tmp_path / str(name), name == 5

        def __call__(self):
            with self.log.open("a") as log:
                log.write("x")
            return os._exit(1) if self.fatal else "done"

    outcomes = dict(
        on_cluster.run_on_dask({n: Counted(n) for n in range(12)}, [Worker({})] * 2, None)
    )
    assert "died" in outcomes.pop(5).message
    assert (tmp_path / "5").read_text() == "xx"
    assert list(outcomes.values()) == ["done"] * 11
    assert sum(len((tmp_path / str(n)).read_text()) for n in outcomes) <= 12


def test_scheduler_without_workers_warns_then_times_out(monkeypatch):
    for name, seconds in {"POLL": 0.05, "GRACE": 0.1, "NO_WORKER_TIMEOUT": 1.0}.items():
        monkeypatch.setattr(on_cluster, f"_{name}_SECONDS", seconds)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.warns(je.JaxeegWarning, match="has no workers"),
        pytest.raises(je.InputError, match="no worker for"),
    ):
        list(on_cluster.run_on_dask({0: lambda: None}, [], cluster.scheduler_address))


def test_paused_and_outdated_workers_get_no_tasks_and_are_reported(monkeypatch):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
        dask_worker.status = distributed.Status.paused

    def outdate():
        __import__("jaxeeg").__version__ = "0.1.0"

    def run():
        tasks = dict.fromkeys(range(4), os.getpid)
        return set(dict(on_cluster.run_on_dask(tasks, [], cluster.scheduler_address)).values())

    for name, seconds in {"POLL": 0.05, "GRACE": 0.2, "PAUSED_TIMEOUT": 0.5}.items():
        monkeypatch.setattr(on_cluster, f"_{name}_SECONDS", seconds)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        (old, _), (good, process) = client.run(os.getpid).items()
        client.run(outdate, workers=[old])
        with pytest.warns(je.JaxeegWarning, match=r"has jaxeeg 0\.1\.0"):
            assert run() == {process}
        client.run(pause, workers=[good])
        wait_for(lambda: cluster.scheduler.workers[good].status == distributed.Status.paused)
        with collect_warnings() as heard, pytest.raises(je.InputError, match="stay paused"):
            run()
        assert any("paused, for lack of memory" in each for each in heard)
        client.run(outdate, workers=[good])
        with (
            collect_warnings(),
            pytest.raises(je.InputError, match=r"have jaxeeg 0\.1\.0, but need"),
        ):
            run()


def test_scheduler_on_another_python_is_refused_before_it_gets_bytecode(monkeypatch):
    sent = []
    monkeypatch.setattr(on_cluster, "_PYTHON_VERSION", "3.99")
    monkeypatch.setattr(distributed.Client, "run_on_scheduler", sent.append)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(
            je.InputError, match=r"scheduler runs Python 3\.\d+, and this process Python 3\.99"
        ),
    ):
        list(on_cluster.run_on_dask({0: os.getpid}, [], cluster.scheduler_address))
    assert sent == []


def test_scheduler_unpickles_task_without_jaxeeg(tmp_path):
    call = on_cluster._wrap_pickled_task(pickle.dumps(Worker({})), 0)
    (tmp_path / "task").write_bytes(distributed.protocol.pickle.dumps(call))
    script = (
        "import pickle, sys; sys.modules['jaxeeg'] = None; pickle.load(open(sys.argv[1], 'rb'))"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "task"]).returncode == 0


def test_warnings_are_collected_per_thread():
    both = threading.Barrier(2)

    def work(name):
        with collect_warnings() as heard:
            both.wait()
            warn(name)
            both.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]


def test_batch_completes_after_worker_is_killed(cli, study):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster:
        killed = []

        def kill_a_busy_worker():
            wait_for(
                lambda: any(
                    worker.processing for worker in list(cluster.scheduler.workers.values())
                )
            )
            busy = next(
                worker for worker in list(cluster.scheduler.workers.values()) if worker.processing
            )
            os.kill(busy.pid, signal.SIGKILL)
            killed.append(busy.pid)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        status = cli(
            "batch",
            "analyze",
            study,
            "--out",
            "out",
            "--scheduler",
            cluster.scheduler_address,
            *QUICK,
        )[0]
        killer.join()
    assert (status, len(killed)) == (0, 1)
    assert_equals_serial(study)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_batch_leaves_no_traceback_and_resumes(cli, study, stop):
    arguments = "batch", "analyze", str(study), "--out", "out", *QUICK
    command = [sys.executable, "-m", "jaxeeg", *arguments, "--workers", "2"]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # an ignored one is inherited
    process = subprocess.Popen(command, start_new_session=True, stderr=subprocess.PIPE)
    signal.signal(signal.SIGINT, before)
    try:
        wait_for(lambda: Path("out/summary.tsv").exists())
        wait_for(lambda: process.poll() is not None or "done" in statuses().values())
    finally:
        os.killpg(process.pid, stop)
        messages = process.communicate(timeout=60)[1].decode()
    assert "Traceback" not in messages
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    finished = {name for name, status in statuses().items() if status == "done"}
    assert len(finished) < 4
    assert cli(*arguments, "--workers", 1)[0] == 0
    assert {name for name, status in statuses().items() if status == "unchanged"} >= finished
    assert_equals_serial(study)
