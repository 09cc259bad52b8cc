"""A result directory: replaced atomically, and verified when read.

`settings.json` lists the other files with their checksums. A new result is written to a staging
directory, whose rename commits it. Its files are then moved into place, `settings.json` last. If the
process dies before the rename, the previous result is intact; after it, the next reader finishes the move.
"""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxeeg import __version__
from jaxeeg.errors import InputError, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.text.decode import decode_text
from jaxeeg.io.tsv import get_column_types, read_tsv, write_tsv
from jaxeeg.results.migrations import infer_report_entry, migrate_result, migrate_settings
from jaxeeg.results.overwrite_policy import (
    Destination,
    FileEntry,
    FileManifest,
    compute_checksum,
    create_file_entry,
    matches_manifest,
    merge_manifests,
)
from jaxeeg.results.paths import make_absolute, make_relative, map_side_file_paths

FORMAT_VERSION = 1
SETTINGS, REPORT, METHODS = "settings.json", "report.html", "methods.md"
_STAGING_PREFIX = ".jaxeeg-partial-"
_COMMITTED_DIRECTORY = f"{_STAGING_PREFIX}committed"


class Contents(NamedTuple):
    """`tables` become NAME.tsv, `arrays` NAME.npz, and `documents` NAME.json."""

    settings: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    arrays: dict[str, dict[str, np.ndarray]]
    documents: dict[str, Any]


def check_destination(destination: Destination, files: Iterable[str] = ()) -> None:
    """Raise `InputError` unless a result with these `files` may replace the one in the destination."""
    destination.check([SETTINGS, REPORT, *files, *read_directory_manifest(destination.directory)])


def write_result_directory(
    destination: Destination,
    contents: Contents,
    report: str | None,
    sidecar_files: Mapping[str, bytes] = MappingProxyType({}),
) -> None:
    """Replace any result in the destination by `contents`.

    `sidecar_files` only describe the result, so they may be edited. One is skipped if a user's file has
    its name.
    """
    directory, staging_directory = destination.directory, None
    names_by_suffix = zip((".tsv", ".npz", ".json"), contents[1:], strict=True)
    files = [name + suffix for suffix, names in names_by_suffix for name in names]
    check_destination(destination, files)
    _recover_commit(directory)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        staging_directory = Path(tempfile.mkdtemp(prefix=_STAGING_PREFIX, dir=directory))
        replaceable_names = {*read_directory_manifest(directory), *destination.manifest}
        if conflicts := [
            name
            for name in sidecar_files
            if name not in replaceable_names and os.path.lexists(directory / name)
        ]:
            warn(
                f"{directory} holds a file of yours named {format_list(conflicts)}, so jaxeeg's is not written"
            )
        sidecar_files = {
            name: content for name, content in sidecar_files.items() if name not in conflicts
        }
        settings = relativize_settings(contents.settings, directory)
        _write_files(
            staging_directory, contents._replace(settings=settings), report, files, sidecar_files
        )
        # Discard any earlier commit that `_recover_commit` did not publish.
        shutil.rmtree(directory / _COMMITTED_DIRECTORY, ignore_errors=True)
        staging_directory.replace(directory / _COMMITTED_DIRECTORY)
        _publish_files(directory)
        for abandoned in directory.glob(f"{_STAGING_PREFIX}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
    except OSError as error:
        raise InputError(f"cannot write to {directory}: {error.strerror or error}") from error
    finally:
        if staging_directory:
            shutil.rmtree(staging_directory, ignore_errors=True)


def relativize_settings(settings: dict[str, Any], directory: Path) -> dict[str, Any]:
    """Return `settings` as they are stored in `directory`, with no absolute path."""
    return map_side_file_paths(settings, lambda path: make_relative(Path(path), directory))


def _list_pending_files(directory: Path) -> list[str]:
    """Return the files in `directory` that the committed result has yet to replace or remove."""
    staged = directory / _COMMITTED_DIRECTORY
    if not (committed := _read_manifest(staged / SETTINGS, directory)):
        return []
    obsolete = {REPORT, *_read_manifest(directory / SETTINGS, directory)} - committed.keys()
    unmoved = [name for name in committed if name != SETTINGS and (staged / name).exists()]
    return [*sorted(obsolete), *unmoved, SETTINGS]


def _publish_files(directory: Path) -> None:
    """Move the committed files into `directory`. It is safe to repeat, also concurrently."""
    staged = directory / _COMMITTED_DIRECTORY
    committed = _read_manifest(staged / SETTINGS, directory)
    for name in _list_pending_files(directory):
        with contextlib.suppress(FileNotFoundError):
            if name in committed:
                (staged / name).replace(directory / name)
            else:
                (directory / name).unlink()
    with contextlib.suppress(OSError):
        staged.rmdir()


def _recover_commit(directory: Path) -> None:
    """Finish an interrupted `_publish_files`, unless it would replace a file that was modified since."""
    with contextlib.suppress(OSError):
        commit_time = (directory / _COMMITTED_DIRECTORY / SETTINGS).stat().st_mtime_ns
        previous = _read_manifest(directory / SETTINGS, directory)
        if all(
            not (path := directory / name).exists()
            or path.stat().st_mtime_ns < commit_time
            or matches_manifest(path, previous.get(name, []))
            for name in _list_pending_files(directory)
        ):
            _publish_files(directory)


def _write_files(
    staging_directory: Path,
    contents: Contents,
    report: str | None,
    files: list[str],
    sidecar_files: Mapping[str, bytes],
) -> None:
    """Write all files of a result to `staging_directory`, with their checksums in settings.json, and sync
    them to disk.
    """
    for name, content in sidecar_files.items():
        (staging_directory / name).write_bytes(content)
    for name, table in contents.tables.items():
        write_tsv(table, staging_directory / f"{name}.tsv")
    for name, arrays in contents.arrays.items():
        np.savez(staging_directory / f"{name}.npz", **arrays, format_version=FORMAT_VERSION)  # type: ignore[arg-type]
    for name, document in contents.documents.items():
        write_json(staging_directory / f"{name}.json", document)
    entries: dict[str, Any] = {name: create_file_entry(staging_directory / name) for name in files}
    for name, table in contents.tables.items():
        entries[f"{name}.tsv"]["columns"] = get_column_types(table)
    if report:
        (staging_directory / REPORT).write_text(report, encoding="utf-8")
    settings = {"format_version": FORMAT_VERSION, "jaxeeg": __version__, **contents.settings}
    settings |= {
        "files": entries,
        "report": create_file_entry(staging_directory / REPORT) if report else None,
    }
    settings["companions"] = {
        name: create_file_entry(staging_directory / name) for name in sidecar_files
    }
    write_json(
        staging_directory / SETTINGS,
        settings | {"sha256": _compute_settings_checksum(convert_to_jsonable(settings))},
    )
    for path in staging_directory.iterdir():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _compute_settings_checksum(settings: dict[str, Any]) -> str:
    """Return the checksum that settings.json stores of its other keys, which shows whether it was edited."""
    content = {key: value for key, value in settings.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def read_directory_manifest(
    directory: Path, predicate: Callable[[dict[str, Any]], bool] = lambda _: True
) -> FileManifest:
    """Return the manifest of the result in `directory` and of any interrupted commit, if its settings
    satisfy `predicate`.
    """
    paths = directory / SETTINGS, directory / _COMMITTED_DIRECTORY / SETTINGS
    return merge_manifests(*(_read_manifest(path, directory, predicate) for path in paths))


def _read_manifest(
    path: Path, directory: Path, predicate: Callable[[dict[str, Any]], bool] = lambda _: True
) -> FileManifest:
    """Return the checksums that the settings file lists, or none if it is invalid or fails `predicate`."""
    with contextlib.suppress(InputError, OSError, KeyError, TypeError, AttributeError):
        if predicate(settings := read_json(path)):
            manifest = {
                Path(name).name: [
                    cast(FileEntry, {key: entry[key] for key in entry.keys() - {"columns"}})
                ]
                for name, entry in (settings["files"] | settings.get("companions", {})).items()
            }
            is_unmodified = (
                settings.get("sha256", actual_checksum := _compute_settings_checksum(settings))
                == actual_checksum
            )
            manifest[SETTINGS] = [create_file_entry(path)] if is_unmodified else []
            if report := infer_report_entry(settings, directory / REPORT):
                manifest[REPORT] = [report]
            return manifest
    return {}


@contextlib.contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the context exits without an exception."""
    temporary_path = path.with_name(f".{path.name}.partial")
    try:
        yield temporary_path
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write `arrays` atomically as an .npz file at exactly `path`, with no suffix added."""
    with replace_atomically(path) as temporary_path, temporary_path.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def read_settings(path: Path) -> dict[str, Any]:
    """Read a settings file, or the one in a result directory, in today's layout and with absolute paths."""
    path = path / SETTINGS if path.is_dir() else path
    _recover_commit(path.parent)
    stored = read_json(path)
    try:
        settings = migrate_settings(stored, path.parent)
        return map_side_file_paths(
            settings, lambda stored_path: str(make_absolute(stored_path, path.parent))
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}") from None


def read_json(path: Path) -> dict[str, Any]:
    """Read any JSON file of jaxeeg's as it is stored, and check its format_version."""
    if not path.is_file():
        raise InputError(f"there is no {path}: not a jaxeeg result, or its run did not finish")
    try:
        settings = json.loads(decode_text(path.read_bytes(), path.name))
        version = settings["format_version"]
        check_version(version, path)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = error if isinstance(error, json.JSONDecodeError) else "it has no format_version"
        raise InputError(f"{path} is damaged, or is not jaxeeg's: {cause}") from None
    return settings


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, newer than the {FORMAT_VERSION} that "
            f"jaxeeg {__version__} reads; upgrade jaxeeg"
        )


def list_input_files(arguments: Iterable[object]) -> list[Path]:
    """Return the existing files among a command's `arguments`. A result directory gives its settings file."""
    flat_arguments = [
        item
        for argument in arguments
        for item in (argument if isinstance(argument, list | tuple) else [argument])
    ]
    paths = [
        Path(item)
        for item in flat_arguments
        if isinstance(item, Path | str) and os.path.exists(item)  # noqa: PTH110
    ]
    return [path / SETTINGS if path.is_dir() else path for path in paths]


def verify_result_directory(directory: Path, only: str | None = None) -> dict[str, Any]:
    """Return the settings, after verifying the checksum of every listed file, or just of the file named `only`."""
    settings = read_settings(directory)
    try:
        settings["files"] = {
            key: entry for key, entry in settings["files"].items() if only in (None, key)
        }
        expected = {Path(name).name: entry["sha256"] for name, entry in settings["files"].items()}
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{directory / SETTINGS} is damaged: it does not list its files") from None
    for name, expected_checksum in expected.items():
        if not (directory / name).is_file():
            raise InputError(f"{directory / name} is missing")
        if compute_checksum(directory / name) != expected_checksum:
            raise InputError(f"{directory / name} is damaged or was changed: its checksum differs")
    return settings


def read_result_directory(directory: Path, only: str | None = None) -> Contents:
    """Verify, read and migrate the result in `directory`. If `only` names a file, read just that one,
    without migration.
    """
    contents = Contents(verify_result_directory(directory, only), {}, {}, {})
    for name, entry in contents.settings.pop("files").items():
        path = directory / Path(name).name
        try:
            if path.suffix == ".tsv":
                contents.tables[path.stem] = read_tsv(path, entry["columns"])
            elif path.suffix == ".npz":
                with np.load(path, allow_pickle=False) as arrays:
                    contents.arrays[path.stem] = {
                        key: arrays[key] for key in arrays if key != "format_version"
                    }
            else:
                contents.documents[path.stem] = read_json(path)
                del contents.documents[path.stem]["format_version"]
        except (ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged: {error}") from error
    for key in ("format_version", "jaxeeg", "report", "companions", "sha256"):
        contents.settings.pop(key, None)
    if only is None:
        migrate_result(contents.settings, contents.tables, contents.arrays)
    return contents


def write_json(path: Path, document: dict[str, Any]) -> None:
    path.write_text(format_json(document), encoding="utf-8")


def format_json(document: Mapping[str, Any]) -> str:
    content = convert_to_jsonable({"format_version": FORMAT_VERSION, **document})
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def convert_to_jsonable(value: Any) -> Any:
    """Return `value` as built-in lists, dicts and scalars, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, Mapping):
        return {str(key): convert_to_jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [convert_to_jsonable(item) for item in value]
    if isinstance(value, os.PathLike):
        return str(value)
    return None if isinstance(value, float) and not np.isfinite(value) else value
