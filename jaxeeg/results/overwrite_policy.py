"""The overwrite policy, shared by single commands and batches.

An input is never replaced. Any other file is replaced only with `overwrite`, unless a manifest lists it
as an earlier output of the same job, and it has not been modified since.
"""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple, NotRequired, TypedDict

from jaxeeg.errors import InputError, format_option_name


class FileEntry(TypedDict):
    """A file's checksum and size when it was written."""

    sha256: str
    bytes: NotRequired[int]


# By file name. After an interrupted write, the file may match any of several entries.
FileManifest = Mapping[str, Sequence[FileEntry]]


class Destination(NamedTuple):
    """An output directory, with the `inputs` to protect and a `manifest` of files that need no `overwrite`."""

    directory: Path
    overwrite: bool = False
    inputs: Sequence[Path] = ()
    manifest: FileManifest = MappingProxyType({})

    def check(self, names: Iterable[str]) -> None:
        """Raise `InputError` if the files in `names` cannot be written, or would replace a protected file."""
        directory, output_option = self.directory, format_option_name("folder", flag="out")
        existing_ancestor = next(
            path for path in (directory, *directory.absolute().parents) if path.exists()
        )
        if not existing_ancestor.is_dir() or not os.access(existing_ancestor, os.W_OK):
            raise InputError(
                f"cannot write to {directory}: {existing_ancestor} is not a writable folder"
            )
        existing_paths = [
            directory / name for name in dict.fromkeys(names) if os.path.lexists(directory / name)
        ]
        for path in self.inputs:
            if path.exists() and any(
                other.exists() and path.samefile(other) for other in existing_paths
            ):
                raise InputError(
                    f"the results would replace the input {path}; choose another {output_option}"
                )
        hint = f"choose another {output_option}, or give {format_option_name('overwrite')}"
        for path in existing_paths:
            if path.is_dir():
                raise InputError(
                    f"{path} is a folder, where a file would go; choose another {output_option}"
                )
            if not self.overwrite and path.name not in self.manifest:
                raise InputError(f"{directory} already holds {path.name}; {hint}")
            if not self.overwrite and is_user_edited(path, self.manifest[path.name]):
                raise InputError(f"{path} was changed since jaxeeg wrote it; move it, {hint}")


def create_file_entry(path: Path) -> FileEntry:
    return {"sha256": compute_checksum(path), "bytes": path.stat().st_size}


def compute_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def merge_manifests(*manifests: FileManifest) -> dict[str, list[FileEntry]]:
    merged: dict[str, list[FileEntry]] = {}
    for name, entries in (item for manifest in manifests for item in manifest.items()):
        merged.setdefault(name, []).extend(entry for entry in entries if entry not in merged[name])
    return merged


def matches_manifest(path: Path, entries: Sequence[FileEntry]) -> bool:
    """Return whether `path` is a file whose checksum is in `entries`."""
    return path.is_file() and compute_checksum(path) in [entry["sha256"] for entry in entries]


def is_user_edited(path: Path, entries: Sequence[FileEntry]) -> bool:
    """Return whether the file was modified since it was written. A missing, empty or truncated file does
    not count.
    """
    if not path.is_file() or matches_manifest(path, entries):
        return False
    size = path.stat().st_size
    is_shorter = any(size < entry.get("bytes", size + (path.suffix != ".tsv")) for entry in entries)
    return size > 0 and not (is_shorter and is_truncated(path))


def is_truncated(path: Path) -> bool:
    """Return whether the file starts like one that jaxeeg writes, but ends before its format is complete."""
    content = path.read_bytes()
    if path.suffix == ".npz":
        return not zipfile.is_zipfile(path)
    if path.suffix == ".html":
        return b"<!doctype html>".startswith(content[:15].lower()) and b"</html>" not in content
    if path.suffix == ".json":
        try:
            json.loads(content)
        except ValueError:
            return b"\n}" not in content and content.startswith(b"{")
        return False
    if path.suffix != ".tsv":
        return False
    header, last_line = content.partition(b"\n")[0], content.rpartition(b"\n")[2]
    return bool(last_line) and last_line.count(b"\t") < header.count(b"\t")
