"""jaxeeg's error and warning classes, and the formatting of option names and quantities in messages."""

import contextlib
import contextvars
import inspect
import shlex
import warnings
from collections.abc import Iterator

_PACKAGES_BY_EXTRA = {
    "formats": "pyxdf pymatreader h5py defusedxml python-calamine mffpy curryreader antio neo",
    "cluster": "dask distributed",
    "live": "mne-lsl",
    "connectivity": "mne-connectivity",
    "sleep": "yasa numba",
}
_is_command_line = contextvars.ContextVar("jaxeeg_flags", default=False)
_collected_warnings = contextvars.ContextVar[list[str] | None]("jaxeeg_heard", default=None)


class InputError(ValueError):
    """A file, signal or argument cannot be used. The message names the cause and how to fix it."""


class JaxeegWarning(UserWarning):
    """The computation finished, but its input or result may be unreliable."""


def warn(message: str) -> None:
    """Issue a `JaxeegWarning` at the first stack frame outside jaxeeg, or append it inside `collect_warnings`."""
    if (messages := _collected_warnings.get()) is not None:
        return messages.append(message)
    frame, stack_level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxeeg."):
        frame, stack_level = frame.f_back, stack_level + 1
    warnings.warn(message, JaxeegWarning, stacklevel=stack_level)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the messages of `warn`. Unlike `warnings.catch_warnings`, it does not
    affect other threads.
    """
    token = _collected_warnings.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected_warnings.reset(token)


@contextlib.contextmanager
def use_flag_names() -> Iterator[None]:
    """Within this context, messages name options as command-line flags instead of keywords."""
    token = _is_command_line.set(True)
    try:
        yield
    finally:
        _is_command_line.reset(token)


def format_option_name(
    keyword: str, value: str | float | None = None, *, flag: str | None = None
) -> str:
    """Format an option as the user would write it: `time_step=2`, or `--time-step 2` on the command line.

    `flag` is the flag's name, if it differs from `keyword`.
    """
    formatted_value = (
        "" if value is None else shlex.quote(value) if isinstance(value, str) else f"{value:g}"
    )
    if _is_command_line.get():
        return f"{format_flag(flag or keyword)} {formatted_value}".rstrip()
    return f"{keyword}={value!r}" if isinstance(value, str) else f"{keyword}={formatted_value}"


def format_flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def format_install_hint(extra: str) -> str:
    """Return the pip command for an extra. It lists the packages, so it works however jaxeeg was installed."""
    return f"run: pip install {_PACKAGES_BY_EXTRA[extra]}"


def format_count(count: float, noun: str) -> str:
    """Return "1 channel" or "4 channels"."""
    return f"{count:.0f} {noun}{'' if count == 1 else 's'}"


def format_duration(seconds: float) -> str:
    """Return the duration in seconds, or in hours from 3600 s up."""
    return f"{seconds:.1f} s" if seconds < 3600 else f"{seconds / 3600:.1f} hours"
