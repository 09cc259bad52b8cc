"""The analyses' runtime context: device, precision and progress callback. JAX is imported lazily."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.options import keywords
from jaxeeg.runtime.options import Computing

if TYPE_CHECKING:
    import jax

ProgressCallback = Callable[[str, float], None]


class Runtime(NamedTuple):
    device: str | None = None
    precision: str | None = None
    progress: ProgressCallback | None = None
    accelerator: bool = False  # use an accelerator's plan on any device, for tests and step counts
    concurrent_task_count: int = 1  # analyses whose accelerator calls are batched together


_runtime = contextvars.ContextVar("jaxeeg_runtime", default=Runtime())  # noqa: B039


def get_runtime() -> Runtime:
    return _runtime.get()


@contextlib.contextmanager
def override_runtime(**changes: Any) -> Iterator[None]:
    """Replace the named fields of the current `Runtime` within this context."""
    token = _runtime.set(get_runtime()._replace(**changes))
    try:
        yield
    finally:
        _runtime.reset(token)


@contextlib.contextmanager
@keywords
def using(
    *, progress: ProgressCallback | None = None, **options: Unpack[Computing]
) -> Iterator[None]:
    """Set how the analyses inside the `with` block compute. JAX's own settings stay as they are.

    Args:
        progress: Called with a stage's name and the share of it that is done.

    Returns:
        A context manager.

    Example:
        with je.using(device="cpu", progress=print):
            je.detect_spindles("night.edf")
    """
    device, precision = options.get("device"), options.get("precision")
    if precision not in (None, "float32", "float64"):
        raise InputError(
            f"{format_option_name('precision')} must be float32 or float64, not {precision!r}"
        )
    overrides = {"device": device, "precision": precision, "progress": progress}
    with override_runtime(**{name: value for name, value in overrides.items() if value}):
        if device:
            get_devices()
        yield


def get_precision() -> str:
    return get_runtime().precision or "float64"


def get_devices() -> "list[jax.Device]":
    """Return the requested devices, or else all local devices of JAX's default platform."""
    import jax

    requested = get_runtime().device
    platform, _, index = (requested or "").partition(":")
    try:
        platform_devices = jax.local_devices(backend=platform or None)
        return [platform_devices[int(index)]] if index else platform_devices
    except (RuntimeError, IndexError, ValueError):
        available = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        raise InputError(
            f"{format_option_name('device', requested)} is not available; JAX has {available}"
        ) from None


def get_small_batch_devices() -> "list[jax.Device]":
    """Return the devices for batches too small to use an accelerator fully: the CPU, unless a device was
    requested.
    """
    import jax

    if not get_runtime().device:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may exclude the CPU
            return jax.local_devices(backend="cpu")
    return get_devices()


@contextlib.contextmanager
def apply_jax_settings() -> Iterator[None]:
    """Set this thread's JAX precision to the runtime's, and its default device to that for small batches.

    Matrix products use the highest precision, which is not the default on a GPU.
    """
    import jax

    with (
        jax.enable_x64(get_precision() == "float64"),
        jax.default_matmul_precision("highest"),
        jax.default_device(get_small_batch_devices()[0]),
    ):
        yield


def report_progress(stage: str, fraction: float) -> None:
    if callback := get_runtime().progress:
        callback(stage, fraction)
