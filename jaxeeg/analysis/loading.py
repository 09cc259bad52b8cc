"""Open a stored result or filter."""

import os
from pathlib import Path
from typing import Any, cast, overload

from jaxeeg.analysis import diagnosis, stream  # noqa: F401  (the kinds that no analysis defines)
from jaxeeg.analysis.comparison import result  # noqa: F401
from jaxeeg.analysis.table import ANALYSES
from jaxeeg.errors import InputError
from jaxeeg.results.filters import is_filter_file, load_filter
from jaxeeg.results.result import RESULT_TYPES, Result, StoredSettings
from jaxeeg.results.storage import REPORT, SETTINGS, read_directory_manifest, read_result_directory


@overload
def load(folder: str | os.PathLike[str]) -> Result: ...
@overload
def load[R](folder: str | os.PathLike[str], kind: type[R]) -> R: ...
def load(folder: str | os.PathLike[str], kind: type | None = None) -> Any:
    """The result that `save` or a command wrote to a folder, or the filter in a file of `je.save`.

    With a `kind` such as `je.Spectrum`, any other is refused, and your editor knows what you get.

    Args:
        folder: A result's folder, or a filter's file.
        kind: The class that it must be.

    Returns:
        A `Result`, or a filter.

    Example:
        je.load(je.save(je.RLS(4), "rls.npz"), je.RLS)
    """
    path = Path(folder)
    if is_filter_file(path):
        filter = load_filter(path, kind)
        if kind and not isinstance(filter, kind):
            raise InputError(f"{path} holds a {type(filter).__name__}, not a {kind.__name__}")
        return filter
    if path.is_file() and path.name not in (
        SETTINGS,
        REPORT,
        *read_directory_manifest(path.parent),
    ):
        raise InputError(f"{path} is neither a whole saved filter nor a file of a result folder")
    expected_class: type[Result] = kind or Result
    contents = read_result_directory(path.parent if path.is_file() else path)
    name = str(contents.settings.get("analysis"))
    result_class = (
        expected_class
        if getattr(expected_class, "analysis", None) == name
        else find_result_class(name)
    )
    if result_class is None:
        raise InputError(
            f"{path / SETTINGS} names no known analysis, but {name!r}; either it is damaged, or its "
            "class is your own and must be imported first"
        )
    if not issubclass(result_class, expected_class):
        raise InputError(
            f"{path} holds a result of {result_class.analysis}, not a {expected_class.__name__}"
        )
    return result_class(cast(StoredSettings, contents.settings), *contents[1:])


def find_result_class(name: str) -> type[Result] | None:
    """Return the result class stored under `name`, or None. It imports the analysis's module, which
    registers the class.
    """
    for analysis in ANALYSES:
        if name in analysis.results:
            analysis.resolve()
    return RESULT_TYPES.get(name)
