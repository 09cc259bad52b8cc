"""The assignment of devices to workers.

A JAX process preallocates three quarters of the memory of each GPU that it uses. So each GPU gets one
worker, which sees no other GPU, and this process never initialises a GPU on their behalf.
"""

import contextlib
import importlib.metadata
import importlib.util
import os
import subprocess
import sys
from collections.abc import Collection
from typing import NamedTuple

from jaxeeg.batch.task import Task
from jaxeeg.core.threads import count_cores
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.runtime.context import using

_GPU_CONCURRENT_TASKS = 8  # short recordings that a GPU's worker analyses concurrently
_MAX_SHORT_BYTES = 32 * 2**20
_DEVICE_QUERY_SCRIPT = "import jax; print(jax.default_backend(), jax.local_device_count())"


class Worker(NamedTuple):
    environment: dict[str, str]
    threads: int = 1


_CPU_WORKER = Worker({"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""})


def plan_workers(
    device: str | None, requested_count: int | None, tasks: Collection[Task]
) -> list[Worker]:
    """Return each worker's environment and thread count. A single worker is this process, with its own
    environment.
    """
    has_dask = importlib.util.find_spec("distributed") is not None
    # An analysis already uses several cores, and each worker takes time to start.
    default_count = max(min(count_cores() // 2, len(tasks) // 2), 1) if has_dask else 1
    kind, _, index = (device or "").partition(":")
    platform, device_count = ("cpu", 0) if kind == "cpu" else query_accelerators()
    if platform != "gpu" or kind not in ("", "gpu", "cuda", "rocm"):
        with using(device=device):  # raises if the device does not exist
            if platform == "cpu":
                return [_CPU_WORKER] * (requested_count or default_count)
            return [Worker({})]  # only one process can use the TPUs

    gpus = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(device_count)))).split(
        ","
    )[:device_count]
    if index not in ("", *map(str, range(device_count))):
        raise InputError(
            f"{format_option_name('device', device)} is not there; JAX has gpu:0 to gpu:{device_count - 1}"
        )
    gpus = [gpus[int(index)]] if index else gpus
    if device and requested_count and requested_count > len(gpus):
        raise InputError(
            f"each GPU takes one worker, so {format_option_name('workers')} can be at most {len(gpus)} with "
            f"{format_option_name('device', device)}, not {requested_count}; without "
            f"{format_option_name('device')}, extra workers use the CPU"
        )
    worker_count = requested_count or (
        max(min(len(gpus), len(tasks)), 1 if device else default_count) if has_dask else 1
    )
    are_all_short = all(map(_is_short, tasks))
    threads = _GPU_CONCURRENT_TASKS if are_all_short and (worker_count > 1 or len(gpus) == 1) else 1
    gpu_workers = [
        Worker({"CUDA_VISIBLE_DEVICES": gpu.strip()}, threads) for gpu in gpus[:worker_count]
    ]
    return gpu_workers + [_CPU_WORKER] * (worker_count - len(gpu_workers))


def _is_short(task: Task) -> bool:
    with contextlib.suppress(InputError, OSError):  # the task reports the error when it runs
        return sum(file.stat().st_size for file in task.list_input_files()) < _MAX_SHORT_BYTES
    return True


def query_accelerators() -> tuple[str, int]:
    """Return JAX's default platform and its device count. A subprocess queries them, so no device stays allocated."""
    has_plugins = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    if not has_plugins and not importlib.metadata.entry_points(group="jax_plugins"):
        return "cpu", 0
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    process = subprocess.run(
        [sys.executable, "-c", _DEVICE_QUERY_SCRIPT],
        env=environment,
        capture_output=True,
        text=True,
    )
    if process.returncode:
        cause = process.stderr.strip().rpartition("\n")[2]
        raise InputError(
            f"JAX cannot start its devices; try {format_option_name('device', 'cpu')}: {cause}"
        )
    platform, count = process.stdout.split()[-2:]
    return platform, int(count)
