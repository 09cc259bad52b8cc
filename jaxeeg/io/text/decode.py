"""Decoding of a file's bytes into lines of text."""

import math
import os
from pathlib import Path

import charset_normalizer

from jaxeeg.errors import InputError
from jaxeeg.io.formats.containers import MAX_BYTES, decompress_gzip, read_sheet_as_text

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_ENCODINGS = [
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "utf_32_le",
    "utf_32_be",
    "cp1252",
]


def check_file(path: Path) -> None:
    """Raise an InputError unless `path` is a readable, non-empty file."""
    if not path.exists():
        raise InputError(f"there is no file {path}")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file in it, or use `jaxeeg batch` for all")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty")


def read_lines(path: Path) -> list[str]:
    """Return the lines without terminators. The last is empty if the file ends with a newline."""
    check_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path.name} is past the limit of 4 GiB for text; save it as EDF or FIF")
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return read_sheet_as_text(path).split("\n")
    content = b"".join(decompress_gzip(path)) if path.suffix.lower() == ".gz" else path.read_bytes()
    text = decode_text(content, path.name).rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def decode_text(content: bytes, name: str) -> str:
    """Return the text of `content`, which is in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    # The library scores how much like prose a text is. By default it then rejects a table of numbers
    # under `Cz (µV)`, or prefers cp1252 to valid UTF-8, so it scores one short chunk with no limit.
    match = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, steps=1, chunk_size=32, threshold=math.inf
    ).best()
    if match is None:
        raise InputError(
            f"{name} has no ending that jaxeeg knows, and is not text in UTF-8, UTF-16, UTF-32 or "
            "Windows-1252; save text as UTF-8 (docs/formats.md)"
        )
    return str(match).replace("\ufeff", "")
