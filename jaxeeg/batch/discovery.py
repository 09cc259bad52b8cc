"""Discovery of a batch's recordings, and the naming of their result directories."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from jaxeeg.batch.manifest import STUDY_FILES, Manifest
from jaxeeg.errors import InputError
from jaxeeg.io.formats.bids import is_in_bids_dataset
from jaxeeg.io.read import find_main_file, select_reader
from jaxeeg.results.storage import read_directory_manifest

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".arff")
_NON_RECORDING_PATTERN = re.compile(
    r"(?<![a-z])(readme|licen[cs]e|changes|participants|hypnogram|scoring|events)(?![a-z])", re.I
)
_NON_RAW_BIDS_DIRECTORIES = ("derivatives", "sourcedata", "code", "stimuli")


def find_recordings(paths: Sequence[Path]) -> list[Path]:
    """Return the files in `paths` and the recordings below its directories, without duplicates."""
    recordings: dict[Path, Path] = {}
    for path in paths:
        candidates = (
            list(_walk_recordings(path)) if path.is_dir() and not select_reader(path) else [path]
        )
        if not candidates:
            raise InputError(f"{path} holds no recording of a known format")
        for candidate in candidates:
            recordings.setdefault(
                (find_main_file(candidate) or candidate).resolve(),
                find_main_file(candidate) or candidate,
            )
    return list(recordings.values())


def _walk_recordings(
    directory: Path, generated_names: Collection[str] = (), skipped_paths: Collection[Path] = ()
) -> Iterator[Path]:
    """Yield the recordings below `directory`, recursively.

    Files that jaxeeg wrote are skipped. Their directories are searched, since they may contain recordings.
    """
    is_bids = is_in_bids_dataset(directory)
    generated_names, manifest = (
        {*generated_names, *read_directory_manifest(directory), *STUDY_FILES},
        Manifest.load(directory),
    )
    skipped_paths = {*skipped_paths, *(directory / name for name in manifest.extras)}
    for path in sorted(set(directory.iterdir()) - skipped_paths):
        if path.name.startswith(".") or (path.name in generated_names and path.is_file()):
            continue
        if path.is_dir() and not select_reader(path):
            is_symlink_cycle = path.is_symlink() and directory.resolve().is_relative_to(
                path.resolve()
            )
            if not (is_symlink_cycle or (is_bids and path.name in _NON_RAW_BIDS_DIRECTORIES)):
                yield from _walk_recordings(
                    path, manifest.get_directory_entries(path.name), skipped_paths
                )
        elif is_bids:
            if select_reader(path) and re.search(r"_i?eeg\.", path.name):
                yield path
        elif select_reader(path):
            if "hypnogram" not in path.name.lower():  # Sleep-EDF keeps its stages in such EDF files
                yield path
        elif path.name.lower().removesuffix(".gz").endswith(
            _TEXT_SUFFIXES
        ) and not _NON_RECORDING_PATTERN.search(path.name):
            yield path


def assign_directory_names(
    files: Sequence[Path], sources: Sequence[str], manifest: Manifest
) -> list[str]:
    """Return each recording's result directory name: its stem, prefixed by its parents' names if stems repeat.

    A recording keeps the name that an earlier run assigned to it.
    """
    stem_counts = Counter(path.stem.casefold() for path in files)
    root = os.path.commonpath([path.absolute().parent for path in files])
    used_names, names = {name.casefold() for name in (*manifest.folders.values(), *STUDY_FILES)}, []

    def is_available(name: str) -> bool:
        return (
            bool(name)
            and name.casefold() not in used_names
            and not _is_user_owned(manifest.output_directory / name)
        )

    for path, source in zip(files, sources, strict=True):
        nested_name = "_".join(path.absolute().relative_to(root).with_suffix("").parts).lstrip("._")
        candidates = [path.stem.lstrip(".")] * (stem_counts[path.stem.casefold()] == 1)
        candidates += [nested_name, nested_name + path.suffix.replace(".", "_")]
        fallback_name = f"{nested_name}_{source}"
        names.append(
            manifest.folders.get(source) or next(filter(is_available, candidates), fallback_name)
        )
        used_names.add(names[-1].casefold())
    return names


def _is_user_owned(path: Path) -> bool:
    """Return whether `path` is a file, or a directory with no result but with files of a result's types."""
    if not path.is_dir():
        return os.path.lexists(path)
    result_like_files = (
        child for child in path.iterdir() if child.suffix in (".tsv", ".npz", ".json", ".html")
    )
    return any(result_like_files) and not read_directory_manifest(path)


def label_recordings(files: Sequence[Path], arguments: Sequence[Path]) -> list[str]:
    """Return each file's path for the study's tables: as given, or from the argument's name on if absolute."""

    def shorten_path(file: Path) -> Path:
        bases = [path.parent for path in arguments if path.is_absolute()]
        enclosing_bases = [base for base in bases if file.is_relative_to(base)]
        return (
            file.relative_to(max(enclosing_bases, key=lambda base: len(base.parts)))
            if enclosing_bases
            else file
        )

    labels = list(map(shorten_path, files))
    duplicates = {label for label, count in Counter(labels).items() if count > 1}
    if ambiguous := [
        file.absolute() for file, label in zip(files, labels, strict=True) if label in duplicates
    ]:
        root = os.path.commonpath(ambiguous)
        labels = [
            file.absolute().relative_to(root) if label in duplicates else label
            for file, label in zip(files, labels, strict=True)
        ]
    return list(map(str, labels))
