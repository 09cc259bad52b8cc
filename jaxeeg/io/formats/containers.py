"""Containers: gzip files, workbooks, and temporary files for readers that require a specific suffix."""

import contextlib
import gzip
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxeeg.errors import InputError, format_install_hint
from jaxeeg.io.recording import Recording

MAX_BYTES = 4 * 2**30
_CHUNK_BYTES, _RATIO_CHECK_BYTES = 2**22, 2**26
_MAX_COMPRESSION = 100  # ratio; signals compress about threefold, and only padding a hundredfold


def decompress_gzip(path: Path, max_bytes: int = MAX_BYTES) -> Iterator[bytes]:
    """Yield the content of a gzip file in chunks."""
    total = 0
    try:
        with path.open("rb") as compressed_file, gzip.open(compressed_file) as file:
            while chunk := file.read(_CHUNK_BYTES):
                total += len(chunk)
                _check_decompressed_size(path, total, compressed_file.tell(), max_bytes)
                yield chunk
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} is cut off, or is not a gzip file: {error}") from error


def check_archive(path: Path, max_bytes: int) -> None:
    """Raise an InputError if a zip file, such as .npz or .xlsx, declares sizes beyond the limits."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        _check_decompressed_size(
            path,
            sum(member.file_size for member in archive.infolist()),
            path.stat().st_size,
            max_bytes,
        )


def read_sheet_as_text(path: Path) -> str:
    """Return a workbook's first non-empty sheet as tab-separated text."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise InputError(
            f"{path.name} needs python-calamine; {format_install_hint('formats')}"
        ) from None
    check_archive(path, MAX_BYTES)
    try:
        book = CalamineWorkbook.from_path(path)
        sheets = (book.get_sheet_by_name(name).to_python() for name in book.sheet_names)
        rows = next(filter(None, sheets), [])
    except CalamineError as error:
        raise InputError(f"{path.name} is damaged, or is not a workbook: {error}") from error

    def format_cell(cell: object) -> str:
        return f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split())

    return "".join("\t".join(map(format_cell, row)) + "\n" for row in rows)


def read_via_temporary_file(
    name: str, create_file: Callable[[Path], object], read: Callable[[Path], Recording]
) -> Recording:
    """Create and read a temporary file called `name`. It is deleted when the recording's `fetch` is collected."""
    directory = Path(tempfile.mkdtemp(prefix="jaxeeg-"))
    try:
        create_file(directory / name)
        recording = read(directory / name)
    except BaseException:
        shutil.rmtree(directory, ignore_errors=True)
        raise
    weakref.finalize(recording.fetch, shutil.rmtree, directory, ignore_errors=True)
    return recording


def _check_decompressed_size(path: Path, size: int, compressed_size: int, max_bytes: int) -> None:
    if size > max_bytes or size > max(_RATIO_CHECK_BYTES, _MAX_COMPRESSION * compressed_size):
        raise InputError(
            f"{path.name} unpacks to over {max_bytes / 2**30:g} GiB, or to over {_MAX_COMPRESSION} times its size, "
            "which is past the limit; unpack it first"
        )
