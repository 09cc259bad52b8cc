"""A batch's manifest of the files that it has written, which distinguishes them from the user's files."""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import filelock

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.results.migrations import infer_batch_files, migrate_manifest
from jaxeeg.results.overwrite_policy import (
    FileEntry,
    FileManifest,
    create_file_entry,
    matches_manifest,
)
from jaxeeg.results.paths import make_absolute, make_relative
from jaxeeg.results.provenance import compute_source_identity
from jaxeeg.results.storage import (
    SETTINGS,
    read_directory_manifest,
    read_json,
    read_settings,
    replace_atomically,
    write_json,
)

SUMMARY, GROUP, INDEX = STUDY_FILES = "summary.tsv", "group.tsv", "index.html"
_MANIFEST_NAME, _WITHDRAWN_GROUP_NAME = ".jaxeeg-batch.json", ".jaxeeg-withdrawn-group.tsv"
_LOCK_NAME = ".jaxeeg-batch.lock"


def compute_source_id(path: Path) -> str:
    """Return a hash of the resolved `path`, as 16 hexadecimal digits."""
    return hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:16]


def _read_identity(file: Path) -> str | None:
    try:
        return compute_source_identity(file)
    except OSError:  # the recording's task reports the error
        return None


@dataclasses.dataclass
class Manifest:
    output_directory: Path
    command: str | None = None
    sources: set[str] = dataclasses.field(default_factory=set)  # the last run's recordings
    folders: dict[str, str] = dataclasses.field(default_factory=dict)  # by source, of any run
    files: dict[str, list[FileEntry]] = dataclasses.field(default_factory=dict)  # by relative path
    # By source, its last path and its content identity. The path is stored relative to `output_directory`.
    paths: dict[str, tuple[Path, str | None]] = dataclasses.field(default_factory=dict)
    factors: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)  # by directory
    # Derived outputs. They only describe or copy other files, so they never replace a user's file.
    extras: dict[str, list[FileEntry]] = dataclasses.field(default_factory=dict)
    # By source, the hash of its last path, which still matches after `output_directory` has moved.
    path_hashes: dict[str, str] = dataclasses.field(default_factory=dict)
    # By directory, the shareable columns of participants.tsv. `factors` overrule them.
    participants: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def load(cls, output_directory: Path) -> "Manifest":
        """Read the manifest. If there is none, rebuild it from the results' settings and infer the file entries."""
        with contextlib.suppress(InputError, OSError, KeyError, TypeError, ValueError):
            content = migrate_manifest(read_json(output_directory / _MANIFEST_NAME))
            directories = {source: Path(name).name for source, name in content["folders"].items()}
            factors, extras = dict(content["factors"]), dict(content["extras"])
            extras = {
                name: entries
                for name, entries in extras.items()
                if (output_directory / name).resolve().is_relative_to(output_directory.resolve())
            }
            # If no result directory exists, every task failed.
            if not any((output_directory / name).is_dir() for name in directories.values()):
                return cls(output_directory, files=dict(content["files"]), extras=extras)
            paths = {
                source: (make_absolute(path, output_directory), content_id)
                for source, (path, content_id) in content["paths"].items()
            }
            fields = (
                dict(content["files"]),
                paths,
                factors,
                extras,
                dict(content["path_hashes"]),
                dict(content["participants"]),
            )
            return cls(
                output_directory, content["command"], set(content["sources"]), directories, *fields
            )
        manifest = cls(output_directory)
        for path in output_directory.glob(f"*/{SETTINGS}"):
            with contextlib.suppress(InputError, OSError, KeyError, TypeError):
                batch_settings = read_settings(path)["batch"]
                manifest.command, manifest.folders[batch_settings["source"]] = (
                    batch_settings["command"],
                    path.parent.name,
                )
        manifest.sources = set(manifest.folders)
        if manifest.sources:
            intact_summaries = {
                name: output_directory / name / SUMMARY
                for name in manifest.folders.values()
                if matches_manifest(
                    output_directory / name / SUMMARY,
                    read_directory_manifest(output_directory / name).get(SUMMARY, []),
                )
            }
            manifest.files = infer_batch_files(output_directory, intact_summaries)
        return manifest

    def resolve_source_ids(self, files: Sequence[Path]) -> list[str]:
        """Return each recording's source ID. A recording that has moved is matched by its name and content."""
        path_hashes = list(map(compute_source_id, files))
        sources_by_hash = {path_hash: source for source, path_hash in self.path_hashes.items()}
        moved_sources = {
            (path.name, content): source
            for source, (path, content) in self.paths.items()
            if content and not path.exists() and self.path_hashes[source] not in path_hashes
        }
        sources = []
        for file, path_hash in zip(files, path_hashes, strict=True):
            new_source = path_hash
            # A recording that has moved away from this path keeps its ID.
            while new_source in self.paths:
                new_source += "+"
            key = file.name, _read_identity(file) or ""
            sources.append(sources_by_hash.get(path_hash) or moved_sources.pop(key, new_source))
        return sources

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Lock `output_directory` against other batches. The operating system releases the lock if the
        process dies.
        """
        lock = filelock.FileLock(self.output_directory / _LOCK_NAME, blocking=False)
        error = InputError(
            f"another batch is writing to {self.output_directory}; wait for it, or choose another "
            f"{format_option_name('folder', flag='out')}"
        )
        with self._guard_write():
            try:
                lock.acquire()
            except filelock.Timeout:
                raise error from None
        try:
            # Another batch may have run since this manifest was read.
            if Manifest.load(self.output_directory) != self:
                raise error
            yield
        finally:
            lock.release()

    def get_directory_entries(self, directory: str) -> FileManifest:
        """Return the entries of the files in one result directory, by file name."""
        split_paths = (
            path.partition("/") for path in self.files if path.startswith(f"{directory}/")
        )
        return {name: self.files[f"{directory}/{name}"] for _, _, name in split_paths}

    def begin_run(
        self, command: str, sources: list[str], files: list[Path], directories: list[str]
    ) -> None:
        """Record a run's command and recordings. If the command has changed, drop the results' file entries."""
        if command != self.command:
            self.files = {name: self.files[name] for name in STUDY_FILES if name in self.files}
        self.command, self.sources = command, set(sources)
        self.folders |= zip(sources, directories, strict=True)
        for source, file in zip(sources, files, strict=True):
            self.paths[source] = file.absolute(), _read_identity(file)
            self.path_hashes[source] = compute_source_id(file)

    def record_result(self, directory: str) -> None:
        """Record a finished result's files, in case its settings file is lost."""
        for name in self.get_directory_entries(directory):
            del self.files[f"{directory}/{name}"]
        self.files |= {
            f"{directory}/{name}": list(entries)
            for name, entries in read_directory_manifest(self.output_directory / directory).items()
        }

    def write_study_file(self, name: str, write: Callable[[Path], None]) -> None:
        """Replace one study file atomically. The old and the new checksum are both recorded before it changes."""
        with (
            self._guard_write(),
            replace_atomically(self.output_directory / name) as temporary_path,
        ):
            write(temporary_path)
            current_entries = (
                [create_file_entry(path)]
                if (path := self.output_directory / name).is_file()
                else []
            )
            self.files[name] = [*current_entries, create_file_entry(temporary_path)]
            self._save()
        if name == GROUP:
            (self.output_directory / _WITHDRAWN_GROUP_NAME).unlink(missing_ok=True)

    def can_write(self, name: str) -> bool:
        """Return whether the derived output `name` is absent or unmodified."""
        path = self.output_directory / name
        return not os.path.lexists(path) or matches_manifest(path, self.extras.get(name, []))

    def write_derived_outputs(self, contents: Mapping[str, bytes]) -> None:
        """Replace all earlier derived outputs with `contents`, by relative path. Each is recorded before
        it is written.
        """
        with self._guard_write():
            for name in filter(self.can_write, self.extras):
                (self.output_directory / name).unlink(missing_ok=True)
            if user_files := [name for name in contents if not self.can_write(name)]:
                warn(
                    f"{format_list(user_files)} in {self.output_directory} is yours, or was edited, "
                    f"and so is not replaced"
                )
            self.extras = {
                name: [FileEntry(sha256=hashlib.sha256(content).hexdigest())]
                for name, content in contents.items()
                if name not in user_files
            }
            self._save()
            for name in self.extras:
                (self.output_directory / name).parent.mkdir(parents=True, exist_ok=True)
                with replace_atomically(self.output_directory / name) as temporary_path:
                    temporary_path.write_bytes(contents[name])

    def withdraw_study_files(self) -> bool:
        """Hide group.tsv and delete the index and derived outputs, while results are replaced.

        Return whether group.tsv existed.
        """
        for name in (INDEX, *filter(self.can_write, self.extras)):
            (self.output_directory / name).unlink(missing_ok=True)
        if has_group_table := (self.output_directory / GROUP).exists():
            (self.output_directory / GROUP).replace(self.output_directory / _WITHDRAWN_GROUP_NAME)
        return has_group_table

    def restore_group_table(self) -> None:
        (self.output_directory / _WITHDRAWN_GROUP_NAME).replace(self.output_directory / GROUP)

    def _save(self) -> None:
        paths = {
            source: (make_relative(path, self.output_directory), content)
            for source, (path, content) in self.paths.items()
        }
        content = {"command": self.command, "sources": sorted(self.sources), "paths": paths}
        names = "path_hashes", "folders", "files", "factors", "participants", "extras"
        fields = {name: getattr(self, name) for name in names}
        with replace_atomically(self.output_directory / _MANIFEST_NAME) as temporary_path:
            write_json(temporary_path, content | fields)

    @contextlib.contextmanager
    def _guard_write(self) -> Iterator[None]:
        """Create the output directory, and convert an `OSError` in this context to `InputError`."""
        try:
            self.output_directory.mkdir(parents=True, exist_ok=True)
            yield
        except OSError as error:
            raise InputError(
                f"cannot write to {self.output_directory}: {error.strerror or error}"
            ) from error
