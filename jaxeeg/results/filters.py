"""Saves a filter or model as one .npz file, with its arrays and a JSON description of its structure.

Loading runs no code from the file, and imports no module that the file names.
"""

import dataclasses
import json
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxeeg
from jaxeeg.core.base import Parameters
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.results.storage import check_version, write_arrays

_LAYOUT_KEY = "filter"


def save(filter: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write any filter or model to one file, without pickle. `je.load` reads it.

    A class of your own is stored by name, so define or import it before loading. An earlier saved
    filter is replaced, and any other file only with `overwrite`.

    Args:
        filter: With values that are not traced.
        path: Of an .npz file.
        overwrite: Replace a file that is no saved filter.

    Returns:
        The path.

    Example:
        je.save(je.RLS(4), "rls.npz")
    """
    path, arrays = Path(path), dict[str, np.ndarray]()
    if not _is_filter_class(type(filter)):
        raise InputError(
            f"save takes a filter or model, not a {type(filter).__name__}. For the result of tune, pass "
            "its .filter; for an analysis's result, call its save method"
        )
    layout = json.dumps(_encode_value(filter, arrays, type(filter).__name__))
    if path.is_file() and path.stat().st_size and not (overwrite or is_filter_file(path)):
        raise InputError(f"{path} exists and is not a saved filter; give overwrite=True")
    try:
        write_arrays(path, {_LAYOUT_KEY: layout, **arrays})
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    return path


def is_filter_file(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_LAYOUT_KEY}.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def load_filter(path: Path, user_class: type | None) -> Any:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            check_version(int(arrays["format_version"]), path)
            return _decode_value(json.loads(str(arrays[_LAYOUT_KEY])), arrays, user_class)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged, or its class has changed since: {error}") from None


def is_filter(value: object) -> bool:
    return _is_filter_class(type(value))


def serialise_filter(filter: object) -> dict[str, Any]:
    """Return `filter` as JSON for stored settings. One that cannot be saved gives only its class name and repr."""
    arrays: dict[str, np.ndarray] = {}
    try:
        layout = _encode_value(filter, arrays, type(filter).__name__)
    except InputError:
        return {"class": type(filter).__qualname__, "unsaved": repr(filter)}
    return layout | {"arrays": {key: array.tolist() for key, array in arrays.items()}}


def resolve_filter(value: Any) -> Any:
    """Return the filter from a filter, a result of `tune`, a saved filter's path, or the JSON of
    `serialise_filter`.
    """
    if isinstance(value, str | os.PathLike) and is_filter_file(Path(value)):
        return load_filter(Path(value), None)
    if isinstance(value, dict) and "unsaved" in value:
        raise InputError(
            f"the stored {value['class']} could not be saved; give it as {format_option_name('method')}"
        )
    if isinstance(value, dict) and "class" in value:
        return _decode_value(
            value, {key: np.array(array) for key, array in value["arrays"].items()}, None
        )
    if is_filter(filter := value) or is_filter(filter := getattr(value, "filter", None)):
        return filter
    raise InputError(
        f"{format_option_name('method')} must be a filter, or a file from je.save, not {value!r}"
    )


def get_method_name(method: object) -> str:
    """Return the name of `method`: a string itself, or the unqualified class name of a filter or
    serialised filter.
    """
    stored_class = method.get("class") if isinstance(method, dict) else None
    return (
        method
        if isinstance(method, str)
        else (stored_class or type(method).__name__).rpartition(".")[2]
    )


def _encode_value(value: Any, arrays: dict[str, np.ndarray], name: str) -> Any:
    """Return the JSON layout of `value`, and add its arrays to `arrays`. `name` labels it in error messages."""
    if isinstance(value, jax.core.Tracer):
        raise InputError(
            f"cannot save {name}, which is traced: a filter cannot be saved under jit, grad or vmap"
        )
    if isinstance(value, jax.Array | np.ndarray | np.generic | complex):
        if (array := np.asarray(value)).dtype.kind in "biufcU":
            arrays[key := f"array{len(arrays)}"] = array
            return {"array" if isinstance(value, jax.Array | np.ndarray) else "scalar": key}
    elif value is None or type(value) in (bool, int, float, str):
        return value
    elif type(value) in (tuple, list):
        return {type(value).__name__: [_encode_value(item, arrays, name) for item in value]}
    elif type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode_value(item, arrays, name) for key, item in value.items()}}
    elif _is_filter_class(filter_class := type(value)):
        fields = [field.name for field in dataclasses.fields(filter_class) if field.init]
        return {
            "class": filter_class.__qualname__,
            "module": "jaxeeg"
            if filter_class.__module__.startswith("jaxeeg.")
            else filter_class.__module__,
            "fields": {key: _encode_value(getattr(value, key), arrays, key) for key in fields},
        }
    raise InputError(
        f"cannot save {name}, which holds a {type(value).__name__}: fields may hold numbers, text, "
        "arrays, filters, and lists, tuples or dicts of those"
    )


def _decode_value(layout: Any, arrays: Any, user_class: type | None) -> Any:
    """Invert `_encode_value`. Filters are built by their constructors, which validate their fields."""
    match layout:
        case {"array": key}:
            return arrays[key]
        case {"scalar": key}:
            return arrays[key][()]
        case {"tuple": items}:
            return tuple(_decode_value(item, arrays, user_class) for item in items)
        case {"list": items}:
            return [_decode_value(item, arrays, user_class) for item in items]
        case {"dict": dict(items)}:
            return {key: _decode_value(item, arrays, user_class) for key, item in items.items()}
        case {"class": str(name), "module": str(module), "fields": dict(fields)}:
            return _find_class(module, name, user_class)(
                **_decode_value({"dict": fields}, arrays, user_class)
            )
        case dict() | list():
            raise ValueError(
                f"its entry {layout!r:.80} is not an array, scalar, tuple, list, dict or filter"
            )
    return layout


def _find_class(module: str, name: str, user_class: type | None) -> Any:
    """Return the filter class `name` of `module` from those already defined, preferring `user_class`. It
    imports nothing.
    """
    if module == "jaxeeg":
        candidate = getattr(jaxeeg, name, None)
        known_classes = [
            filter_class
            for filter_class in _iterate_subclasses(Parameters)
            if filter_class.__module__.startswith("jaxeeg.")
        ]
    else:
        # A script's class is in `__main__`, and in its own module once the script is imported.
        candidate = vars(sys.modules[module]).get(name) if module in sys.modules else None
        candidate = (
            user_class
            if user_class and user_class.__name__ == name.rpartition(".")[2]
            else candidate
        )
        known_classes = [
            filter_class
            for filter_class in _iterate_subclasses(Parameters)
            if not filter_class.__module__.startswith("jaxeeg.")
        ]
    if _is_filter_class(candidate):
        return candidate
    by_module = {
        filter_class.__module__: filter_class
        for filter_class in known_classes
        if filter_class.__qualname__ == name
    }
    if module in by_module or len(by_module) == 1:
        return by_module.get(module) or by_module.popitem()[1]
    raise InputError(
        f"it holds a {name} from {module}; import or define that class, and pass it to load"
    )


def _iterate_subclasses(base_class: type[Parameters]) -> Iterator[type]:
    for subclass in base_class.__subclasses__():
        yield subclass
        yield from _iterate_subclasses(subclass)


def _is_filter_class(filter_class: Any) -> bool:
    if not isinstance(filter_class, type):
        return False
    return issubclass(filter_class, Parameters) or (
        dataclasses.is_dataclass(filter_class) and hasattr(filter_class, "step")
    )
