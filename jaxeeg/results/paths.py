"""Paths in stored files. None is absolute, so that a result can be shared and moved."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any


def make_relative(path: Path, base_directory: Path) -> str:
    """Return `path` relative to `base_directory`, or its name alone if the two are unrelated.

    They are unrelated if they share only the root or the parent of the home directories. The
    relative path would then contain the whole absolute one, with any user name.
    """
    # The file itself may be a link into a store with other names, as in git-annex.
    path, base_directory = path.absolute().parent.resolve() / path.name, base_directory.resolve()
    try:
        common = Path(os.path.commonpath([path, base_directory]))
    except ValueError:  # on different drives
        return path.name
    if common in (common.parent, Path("~").expanduser().parent):
        return path.name
    return Path(os.path.relpath(path, base_directory)).as_posix()


def make_absolute(stored_path: str, base_directory: Path) -> Path:
    """The inverse of `make_relative`, for related paths."""
    return Path(os.path.normpath(base_directory.resolve() / stored_path))


def map_side_file_paths(settings: Any, convert: Callable[[str], str]) -> Any:
    """Return `settings` with `convert` applied to each side file's path, also in embedded settings."""
    if isinstance(settings, list):
        return [map_side_file_paths(item, convert) for item in settings]
    if not isinstance(settings, dict):
        return settings
    settings = {key: map_side_file_paths(value, convert) for key, value in settings.items()}
    if not isinstance(settings.get("side_files"), list) or "inputs" not in settings:
        return settings
    converted = {entry["path"]: convert(entry["path"]) for entry in settings["side_files"]}

    def convert_option(value: Any) -> Any:
        if isinstance(value, list):
            return [convert_option(item) for item in value]
        return converted.get(value, value) if isinstance(value, str) else value

    file_options = {entry["option"] for entry in settings["side_files"]}
    return settings | {
        "side_files": [
            entry | {"path": converted[entry["path"]]} for entry in settings["side_files"]
        ],
        "inputs": {
            name: convert_option(value) if name in file_options else value
            for name, value in settings["inputs"].items()
        },
    }


def remove_directories(message: str, paths: Iterable[Path]) -> str:
    """Return `message` without the absolute directories that contain any of `paths`."""
    directories = {parent for path in paths for parent in path.absolute().parents if parent.name}
    for directory in sorted(directories, key=lambda parent: -len(parent.parts)):
        message = re.sub(rf"(?<![\w.]){re.escape(f'{directory}{os.sep}')}", "", message)
    return message
