"""Detects whether the package's source files have changed since it was imported."""

import os
from pathlib import Path


def _stat_source_files() -> dict[str, tuple[int, int, int]]:
    """Return each source file's size, modification time and change time, by path."""
    state = {}
    for directory, _, names in os.walk(Path(__file__).parent):
        for path in (f"{directory}/{name}" for name in names if name.endswith(".py")):
            status = os.stat(path)  # noqa: PTH116  (a Path for each would double the time)
            state[path] = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return state


_STATE_AT_IMPORT = _stat_source_files()


def has_source_changed() -> bool:
    """If true, the loaded modules may differ from the files, or be a mixture of two versions."""
    try:
        return _stat_source_files() != _STATE_AT_IMPORT
    except OSError:  # a file was removed during the walk
        return True
