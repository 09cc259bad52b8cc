"""The analysis of one recording in a batch. It runs in this process or on a Dask worker."""

import contextlib
import glob
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxeeg import __version__
from jaxeeg.batch.manifest import SUMMARY
from jaxeeg.errors import InputError, collect_warnings, format_option_name, use_flag_names
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.formats.bids import list_sidecars
from jaxeeg.io.read import find_main_file
from jaxeeg.results.overwrite_policy import (
    Destination,
    FileManifest,
    compute_checksum,
    is_user_edited,
    matches_manifest,
    merge_manifests,
)
from jaxeeg.results.paths import remove_directories
from jaxeeg.results.result import Result, save_result
from jaxeeg.results.storage import (
    REPORT,
    check_destination,
    convert_to_jsonable,
    list_input_files,
    read_directory_manifest,
    read_settings,
)
from jaxeeg.runtime.cache import enable_compilation_cache
from jaxeeg.runtime.context import override_runtime, using
from jaxeeg.runtime.options import Computing

EDITED_WARNING = "was edited, and is kept; the summary does not follow the edit."


class Outcome(NamedTuple):
    status: str  # done, unchanged, failed or pending
    seconds: float = 0.0
    message: str = ""


class Task(NamedTuple):
    analysis: Callable[..., Result]
    file: Path
    directory: Path
    options: dict[str, object]
    computing: Computing
    overwrite: bool
    recorded_files: FileManifest | None = None  # the manifest's entries for its directory
    source: str = ""  # the recording's ID in the manifest
    concurrent_task_count: int = 1  # the maximum, in a process that has an accelerator
    # Whether its worker sees only the GPU that `computing` names, which then has index 0.
    has_dedicated_gpu: bool = False

    def list_input_files(self) -> list[Path]:
        """Return the paths of the recording, its data and sidecar files, and any file that an option names."""
        siblings = sorted(self.file.parent.glob(glob.escape(self.file.stem) + ".*"))
        paths = sorted(self.file.rglob("*")) if self.file.is_dir() else [self.file]
        paths += [path for path in siblings if find_main_file(path) == self.file]
        paths += list_sidecars(self.file)
        return [
            path
            for path in (*paths, *list_input_files(list(self.options.values())))
            if path.is_file()
        ]

    def compute_fingerprint(self) -> dict[str, str]:
        """Return the source ID, the command, and a hash of the input files, the options and jaxeeg's version."""
        set_options = {
            name: value
            for name, value in {**self.options, **self.computing}.items()
            if value is not None
        }
        hashed_values = [
            __version__,
            convert_to_jsonable(set_options),
            [compute_checksum(path) for path in self.list_input_files()],
        ]
        key = hashlib.sha256(json.dumps(hashed_values, sort_keys=True).encode()).hexdigest()
        return {"source": self.source, "command": self.analysis.__name__, "key": key}

    def create_destination(self) -> Destination:
        """Return the destination, in which only this command's result for this recording may be replaced."""
        task_identity = {"source": self.source, "command": self.analysis.__name__}
        replaceable_files = read_directory_manifest(
            self.directory, lambda settings: settings["batch"].items() >= task_identity.items()
        )
        if not self.overwrite and read_directory_manifest(
            self.directory, lambda settings: "edited" in settings or "review" in settings
        ):
            raise InputError(
                f"{self.directory} holds events that were reviewed; move it, or give {format_option_name('overwrite')}"
            )
        return Destination(
            self.directory,
            self.overwrite,
            self.list_input_files(),
            merge_manifests(replaceable_files, self.recorded_files or {}),
        )

    def get_cached_outcome(self) -> Outcome | None:
        """Return an "unchanged" outcome if the stored result is up to date, and else None.

        An edited file is kept with a warning, unless it is the summary, from which the study's tables
        are built.
        """
        with contextlib.suppress(InputError, OSError, KeyError, TypeError, AttributeError):
            batch_settings, files = (
                read_settings(self.directory)["batch"],
                read_directory_manifest(self.directory),
            )
            if not (
                batch_settings.items() >= self.compute_fingerprint().items()
                and files.keys() >= {REPORT, SUMMARY}
            ):
                return None
            changed_names = [
                name for name in files if not matches_manifest(self.directory / name, files[name])
            ]
            if not changed_names:
                return Outcome("unchanged", message=batch_settings["message"])
            if SUMMARY not in changed_names and all(
                is_user_edited(self.directory / name, files[name]) for name in changed_names
            ):
                warning = f"Warning: {format_list(changed_names)} {EDITED_WARNING}"
                return Outcome("unchanged", message=f"{batch_settings['message']} {warning}")
        return None

    @use_flag_names()
    def __call__(self) -> Outcome:
        """Run the analysis and store its result. An exception becomes a "failed" outcome, so the batch continues."""
        start = time.monotonic()
        try:
            if not self.overwrite and (cached_outcome := self.get_cached_outcome()):
                # An earlier worker stored the result, but died before reporting it.
                return cached_outcome._replace(status="done")
            check_destination(destination := self.create_destination())
            enable_compilation_cache()
            fingerprint = self.compute_fingerprint()
            with collect_warnings() as collected_warnings, self._use_compute_options():
                result = self.analysis(self.file, **self.options)
                warning_sentences = [f"Warning: {warning}." for warning in collected_warnings]
                message = self._remove_directories(
                    " ".join([*result.describe().split(), *warning_sentences])
                )
                result.settings["batch"] = fingerprint | {"message": message}
                save_result(result, destination)
        except Exception as error:
            cause = (
                str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            )
            message = " ".join(self._remove_directories(cause).split())
            return Outcome("failed", time.monotonic() - start, message)
        return Outcome("done", time.monotonic() - start, message)

    def _remove_directories(self, message: str) -> str:
        """Remove directories from `message`, since it is stored in files that must hold no absolute path."""
        option_paths = [Path(value) for value in self.options.values() if isinstance(value, Path)]
        paths = [self.file, self.directory, *option_paths, *list_input_files(self.options.values())]
        return remove_directories(message, paths)

    @contextlib.contextmanager
    def _use_compute_options(self) -> Iterator[None]:
        device, precision = self.computing.get("device"), self.computing.get("precision")
        device = device.partition(":")[0] if device and self.has_dedicated_gpu else device
        with (
            using(device=device, precision=precision),
            override_runtime(concurrent_task_count=self.concurrent_task_count),
        ):
            yield
