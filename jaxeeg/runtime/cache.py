"""The commands' disk caches of traced and compiled programs."""

import contextlib
import os
import re
from pathlib import Path

import jax

from jaxeeg.runtime.exported import TraceCache

trace_cache: TraceCache | None = None


def enable_compilation_cache() -> None:
    """Turn on JAX's compilation cache for this process, unless the user has set up their own."""
    global trace_cache
    directory = _get_cache_directory()
    if not directory or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError):  # a read-only home only makes runs slower
        Path(directory).mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(directory, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", directory)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
            trace_cache = TraceCache(Path(directory))


def remove_damaged_entry(warning: str) -> bool:
    """If `warning` is JAX's about a damaged entry in jaxeeg's cache, delete the entry. Return whether it
    was deleted.

    JAX writes entries non-atomically and never rewrites them, so one truncated by a killed process
    would persist.
    """
    match = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    if not match or jax.config.values["jax_compilation_cache_dir"] != _get_cache_directory():
        return False
    with contextlib.suppress(OSError):
        for entry in Path(_get_cache_directory()).glob(f"{match[1]}-*-cache"):
            entry.unlink(missing_ok=True)
        return True
    return False


def _get_cache_directory() -> str:
    default_directory = (
        Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "jaxeeg"
    )
    return os.environ.get("JAXEEG_CACHE", str(default_directory))
