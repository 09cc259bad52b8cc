"""Recordings that consist of a main file and sidecar files."""

from pathlib import Path

# By a sidecar file's suffix, the possible suffixes of the recording's main file.
_MAIN_SUFFIXES = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".dat": (".vhdr", ".lay"),  # BrainVision's and Persyst's
    ".fdt": (".set",),
    ".info": (".easy", ".easy.gz"),
    ".head": (".data",),  # Nicolet's
    **dict.fromkeys([".21e", ".pnt", ".log"], (".eeg",)),  # Nihon Kohden's
    **dict.fromkeys([".dap", ".rs3", ".cef", ".ceo"], (".dat",)),  # Curry's, up to version 7
    **dict.fromkeys([".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo", ".cdt.hpi"], (".cdt",)),
}
_DEPENDENT_SUFFIXES = (".fdt", ".vmrk", ".amrk", ".info", ".cdt.dpa", ".cdt.dpo", ".cdt.cef")


def find_sibling(path: Path, suffix: str, current_suffix: str | None = None) -> Path | None:
    """Return the existing file that has `suffix`, in lower or upper case, in place of `current_suffix`, or None."""
    stem = path.name[: len(path.name) - len(current_suffix or path.suffix)]
    spellings = (suffix.upper(), suffix) if path.suffix.isupper() else (suffix, suffix.upper())
    return next(
        (candidate for text in spellings if (candidate := path.parent / (stem + text)).exists()),
        None,
    )


def find_main_file(path: Path) -> Path | None:
    """Return the main file of the recording that this header, data or marker file belongs to, or None."""
    current_suffix = _get_sidecar_suffix(path)
    main_file = next(
        filter(
            None,
            (
                find_sibling(path, suffix, current_suffix)
                for suffix in _MAIN_SUFFIXES.get(current_suffix, ())
            ),
        ),
        None,
    )
    # BrainVision's data end in .eeg too, and a log beside them is some other program's.
    return None if main_file is None or find_main_file(main_file) else main_file


def get_required_main_name(path: Path) -> str | None:
    """Return the name of the main file that `path` cannot be read without, or None."""
    current_suffix = _get_sidecar_suffix(path)
    return (
        path.name[: -len(current_suffix)] + _MAIN_SUFFIXES[current_suffix][0]
        if current_suffix in _DEPENDENT_SUFFIXES
        else None
    )


def _get_sidecar_suffix(path: Path) -> str:
    return max(
        (candidate for candidate in _MAIN_SUFFIXES if path.name.lower().endswith(candidate)),
        key=len,
        default="",
    )
