"""Run tasks on a Dask cluster."""

import contextlib
import logging
import multiprocessing.resource_tracker
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxeeg import __version__
from jaxeeg.batch.task import Outcome, Task
from jaxeeg.batch.workers import Worker
from jaxeeg.errors import InputError, format_install_hint, format_option_name, warn

if TYPE_CHECKING:
    import distributed

_PYTHON_VERSION = "{}.{}".format(*sys.version_info)
_CONNECT_SECONDS = 15
_POLL_SECONDS = 2.0  # between polls of the workers
_GRACE_SECONDS = 4.0  # with no usable worker, before a warning
_NO_WORKER_TIMEOUT_SECONDS = 600.0
_PAUSED_TIMEOUT_SECONDS = 30.0


def run_on_dask(
    tasks: Mapping[int, Task], workers: Sequence[Worker], scheduler: str | None
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each task's index and outcome as it completes, on `scheduler` or on a local cluster of `workers`."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            f"{format_option_name('workers')} and {format_option_name('scheduler')} need Dask; "
            f"{format_install_hint('cluster')}"
        ) from None

    with (
        contextlib.nullcontext(scheduler) if scheduler else _start_local_cluster(workers) as address
    ):
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        with client:
            _check_scheduler_python(client)
            yield from _schedule_tasks(client, tasks, bool(scheduler))


def _check_scheduler_python(client: "distributed.Client") -> None:
    """Refuse a scheduler on another Python, which would abort on the bytecode that it is sent."""
    if (version := _get_python_version(client.sync(client.scheduler.versions))) != _PYTHON_VERSION:
        raise InputError(
            f"the Dask scheduler runs Python {version}, and this process Python {_PYTHON_VERSION}; "
            f"start the scheduler and its workers with Python {_PYTHON_VERSION}"
        )


def _get_python_version(versions: Mapping[str, Any]) -> str:
    """Return the major and minor version from Dask's version report, which is plain data."""
    return ".".join(versions["host"]["python"].split(".")[:2])


class _Submission(NamedTuple):
    task_index: int
    address: str  # of its worker
    submit_time: float


def _schedule_tasks(
    client: "distributed.Client", tasks: Mapping[int, Task], warn_if_no_workers: bool
) -> Iterator[tuple[int, Outcome]]:
    """Pin each task to a worker with a free thread, and yield its index and outcome when it completes.

    Dask's own scheduling would assign tasks to paused or outdated workers, repeatedly retry a task that
    kills its worker, and recompute a result if the worker that held it died. Here each future is
    released on completion, and a task whose worker dies is retried once, on a worker that runs nothing
    else.
    """
    import distributed.protocol.pickle

    queue, crashed_tasks = deque(tasks), set[int]()
    running: dict[distributed.Future, _Submission] = {}
    monitor = _WorkerMonitor(client, warn_if_no_workers)
    while queue or running:
        workers = monitor.poll_workers(bool(running))
        for address, worker in workers.items():
            assigned_tasks = [
                submission.task_index
                for submission in running.values()
                if submission.address == address
            ]
            while queue and worker.is_running and len(assigned_tasks) < worker.threads:
                if assigned_tasks and not crashed_tasks.isdisjoint([*assigned_tasks, queue[0]]):
                    break
                assigned_tasks.append(task_index := queue.popleft())
                run_task = _wrap_pickled_task(
                    distributed.protocol.pickle.dumps(tasks[task_index]),
                    monitor.process_ids[address],
                )
                future = client.submit(run_task, workers=[address], pure=False)
                running[future] = _Submission(task_index, address, time.monotonic())
        if not running:
            time.sleep(_POLL_SECONDS / 10)
            continue
        for future, submission in list(running.items()):
            if future.done() or submission.address not in workers:
                outcome = _get_outcome(future)
            elif workers[submission.address].is_stalling(future.key, submission.submit_time):
                outcome = Outcome("pending")
            else:
                continue
            del running[future]
            future.release()
            # If the worker died, check the next one at its address again.
            monitor.process_ids.pop(submission.address if outcome is None else "", None)
            if outcome is None and submission.task_index in crashed_tasks:
                outcome = Outcome(
                    "failed", message="each worker that took it died; is it out of memory?"
                )
            if outcome is None or outcome == Outcome("pending"):
                crashed_tasks |= {submission.task_index} if outcome is None else set()
                queue.appendleft(submission.task_index)
            else:
                yield submission.task_index, outcome
            break
        else:
            with contextlib.suppress(TimeoutError, distributed.client.FuturesCancelledError):
                distributed.wait(list(running), _POLL_SECONDS, "FIRST_COMPLETED")


def _wrap_pickled_task(pickled_task: bytes, process_id: int) -> Callable[[], Outcome | None]:
    """Return a function that runs the task. It is pickled by value, so the scheduler does not need jaxeeg."""

    def run_task() -> Any:
        import os
        import pickle

        # A different process ID means that the worker died and was restarted at this address.
        return pickle.loads(pickled_task)() if os.getpid() == process_id else None

    return run_task


def _get_outcome(future: "distributed.Future") -> Outcome | None:
    """Return the future's outcome, or None if its worker died."""
    import distributed

    try:
        return future.result(_CONNECT_SECONDS) if future.done() else None
    except (distributed.KilledWorker, TimeoutError):
        return None
    except Exception as error:
        return Outcome("failed", message=f"lost on the cluster: {error!r}")


class _WorkerState(NamedTuple):
    """One worker's state, as the scheduler reports it."""

    status: str
    threads: int
    executing: list[str]

    @property
    def is_running(self) -> bool:
        return self.status == "running"

    def is_stalling(self, key: object, submit_time: float) -> bool:
        """Return whether the worker is paused and task `key` is overdue. A paused worker only finishes
        started tasks.
        """
        is_overdue = time.monotonic() - submit_time > _GRACE_SECONDS
        return self.status == "paused" and is_overdue and key not in self.executing


class _WorkerMonitor:
    """Tracks which workers are usable, and warns or raises `InputError` when none is."""

    def __init__(self, client: "distributed.Client", warn_if_no_workers: bool) -> None:
        self.client, self.warn_if_no_workers = client, warn_if_no_workers
        self.process_ids: dict[str, int] = {}  # by address, of the compatible workers
        self.incompatible_versions: dict[str, str] = {}  # by address
        self.issued_warnings: set[str] = set()
        self.last_active_time = time.monotonic()
        self.scale_up_future: distributed.Future | None = None

    def poll_workers(self, is_busy: bool) -> dict[str, _WorkerState]:
        """Return the compatible workers' states by address. `is_busy` says whether any task is running."""

        def get_worker_states(dask_scheduler: Any) -> dict[str, tuple[str, int, list[str]]]:
            return {
                address: (
                    worker.status.name,
                    worker.nthreads,
                    [task.key for task in worker.executing],
                )
                for address, worker in dask_scheduler.workers.items()
            }

        try:
            workers = {
                key: _WorkerState(*worker)
                for key, worker in self.client.run_on_scheduler(get_worker_states).items()
            }
        except (OSError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"the Dask scheduler was lost; run again to resume: {error}"
            ) from error
        self._check_new_workers(workers.keys())
        usable_workers = {
            address: worker for address, worker in workers.items() if address in self.process_ids
        }
        if paused_count := sum(worker.status == "paused" for worker in usable_workers.values()):
            self._warn_once(
                f"{paused_count} of the {len(usable_workers)} Dask workers paused, for lack of memory"
            )
        if is_busy or any(worker.is_running for worker in usable_workers.values()):
            self.last_active_time, self.scale_up_future = time.monotonic(), None
        else:
            self._handle_idle_cluster(
                bool(paused_count),
                [
                    self.incompatible_versions[key]
                    for key in workers
                    if key in self.incompatible_versions
                ],
            )
        return usable_workers

    def _check_new_workers(self, addresses: Collection[str]) -> None:
        """Record whether each new worker has this process's versions of Python and jaxeeg."""

        def get_version_and_pid() -> tuple[str | None, int]:
            import importlib.util
            import os

            module = importlib.util.find_spec("jaxeeg") and importlib.import_module("jaxeeg")
            return getattr(module, "__version__", None), os.getpid()

        self.process_ids = {key: pid for key, pid in self.process_ids.items() if key in addresses}
        for address in set(addresses) - self.process_ids.keys() - self.incompatible_versions.keys():
            with contextlib.suppress(OSError, KeyError):  # the worker has disconnected
                reports = self.client.sync(
                    self.client.scheduler.broadcast, msg={"op": "versions"}, workers=[address]
                )
                if (python := _get_python_version(reports[address])) != _PYTHON_VERSION:
                    self.incompatible_versions[address] = f"Python {python}"
                    self._warn_once(f"a Dask worker has Python {python}, so it is not used")
                    continue
                worker_version, process_id = self.client.run(
                    get_version_and_pid, workers=[address]
                )[address]
                if worker_version == __version__:
                    self.process_ids[address] = process_id
                else:
                    self.incompatible_versions[address] = (
                        f"jaxeeg {worker_version}" if worker_version else "no jaxeeg"
                    )
                    self._warn_once(
                        f"a Dask worker has {self.incompatible_versions[address]}, so it is not used"
                    )

    def _handle_idle_cluster(self, is_paused: bool, incompatible_versions: list[str]) -> None:
        """Raise `InputError` if no worker has been usable for too long, and else ask the cluster to scale up."""
        idle_seconds = time.monotonic() - self.last_active_time
        if is_paused and idle_seconds > _PAUSED_TIMEOUT_SECONDS:
            raise InputError(
                "the Dask workers stay paused; restart them with a higher --memory-limit, and "
                "run again to resume"
            )
        if incompatible_versions and not is_paused and idle_seconds > _GRACE_SECONDS:
            raise InputError(
                f"the Dask workers have {incompatible_versions[0]}, but need jaxeeg {__version__} "
                f"on Python {_PYTHON_VERSION}, as here"
            )
        if idle_seconds > _NO_WORKER_TIMEOUT_SECONDS:
            raise InputError(
                f"the Dask scheduler has had no worker for {idle_seconds / 60:.0f} minutes"
            )
        # A pending task makes an adaptive cluster scale up.
        self.scale_up_future = self.scale_up_future or self.client.submit(int, pure=False)
        if self.warn_if_no_workers and not is_paused and idle_seconds > _GRACE_SECONDS:
            minutes = _NO_WORKER_TIMEOUT_SECONDS / 60
            self._warn_once(
                f"the Dask scheduler has no workers; waiting up to {minutes:.0f} minutes for one"
            )

    def _warn_once(self, message: str) -> None:
        if message not in self.issued_warnings:
            self.issued_warnings.add(message)
            warn(message)


@contextlib.contextmanager
def _start_local_cluster(workers: Sequence[Worker]) -> Iterator[str]:
    """Start one process for each of `workers`, and yield the scheduler's address."""
    import distributed

    common_options = {"host": "127.0.0.1", "dashboard_address": None}
    worker_options = common_options | {"memory_limit": 0, "silence_logs": logging.CRITICAL}
    with _block_interrupts():
        cluster = distributed.SpecCluster(
            {
                worker_index: {
                    "cls": distributed.Nanny,
                    "options": worker_options | {"nthreads": threads, "env": environment},
                }
                for worker_index, (environment, threads) in enumerate(workers)
            },
            {
                "cls": distributed.Scheduler,
                "options": common_options | {"port": 0, "dashboard": False},
            },
            silence_logs=logging.CRITICAL,
        )
    with cluster:
        yield cluster.scheduler_address


@contextlib.contextmanager
def _block_interrupts() -> Iterator[None]:
    """Block SIGINT in the threads and workers started in this context.

    Ctrl-C signals every process of a terminal, and only this one should handle it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # starting it later would clear the mask
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
