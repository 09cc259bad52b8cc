"""Records every option of a run, and reuses them in a run that is passed those `settings`.

A result's `options` are those of its analysis. Its `inputs` describe how the recording was read, and
its stages and events. Both hold every value as it was used. `automatic` lists the options that were not
passed, which are chosen again for another recording.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, cast, get_args

import mne
import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.options import AUTO, Marked, Reading
from jaxeeg.io.read import compute_fingerprint
from jaxeeg.io.recording import Recording
from jaxeeg.options import Option, get_declared_options
from jaxeeg.results.paths import remove_directories
from jaxeeg.results.result import Result
from jaxeeg.results.settings import convert_settings_errors, load_settings
from jaxeeg.results.side_files import (
    describe_side_files,
    restore_file_option,
    serialise_file_option,
    warn_if_sidecars_changed,
)
from jaxeeg.results.storage import convert_to_jsonable, list_input_files, read_result_directory
from jaxeeg.runtime.context import get_precision, get_runtime, using

Options = Mapping[str, Option]
_LIBRARIES = ("jax", "jaxlib", "optax", "numpy", "scipy", "mne", "pandas")
# These selected a detector's training data, so they do not apply when it is used.
_TRAINING_DATA_OPTIONS = ("channels", "start", "stop")
_STAGING_OPTIONS = ("stages", "stage_codes", "epoch")


def repeatable[**P, R: Result](
    *result_types: type[Result],
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Decorate an analysis to record its provenance, and to accept the `settings` of `result_types`, its
    own type first.

    Apply it below `keywords`.
    """

    def decorate(analysis: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(analysis)
        source_parameter, *_, var_keyword = signature.parameters.values()
        options = get_declared_options(get_args(var_keyword.annotation)[0])
        options |= get_declared_options(Marked) if "events" in signature.parameters else {}

        @functools.wraps(analysis)
        def run_with_provenance(*arguments: P.args, **keywords: P.kwargs) -> R:
            passed = signature.bind(*arguments, **keywords).arguments
            passed |= passed.pop(var_keyword.name, {})
            sources = [passed.pop(source_parameter.name), *passed.pop("references", ())]
            stored = load_settings(settings_argument := passed.pop("settings", None), *result_types)
            if stored and stored["analysis"] != result_types[0].analysis:
                stored["inputs"] |= dict.fromkeys(_TRAINING_DATA_OPTIONS)
            values = merge_stored_options(options, passed, stored, sources[0], settings_argument)
            with using(precision=get_stored_precision(stored, sources[0])):
                result = cast(Callable[..., R], analysis)(
                    *sources, **values, settings=stored or None
                )
                record_provenance(result, options, values, sources, [settings_argument])
            return result

        return run_with_provenance

    return decorate


def merge_stored_options(
    options: Options,
    passed: Mapping[str, object],
    stored: Mapping[str, Any],
    source: object,
    settings_argument: object = None,
) -> dict[str, object]:
    """Return the `passed` options, plus those of `stored` that apply to `source` and are not overridden.

    `settings_argument` is the result or path from which `stored` was read.
    """
    values = {name: value for name, value in passed.items() if value is not None}
    if not stored:
        return values
    is_same_recording, stored_values = (
        _is_same_recording(stored, source),
        stored["options"] | stored["inputs"],
    )
    outdated = {
        other
        for name, value in values.items()
        if name in options
        and convert_to_jsonable(_keep_if_json_type(value)) != stored_values.get(name)
        for other in options[name].replaces
    }
    is_reusable = {
        "anywhere": True,
        "same": is_same_recording,
        "exact": is_same_recording and not values,
    }
    with convert_settings_errors():
        reused = {
            name: stored_values[name]
            for name, option in options.items()
            if stored_values.get(name) is not None
            and name not in {*values, *outdated}
            # A Raw or an array is used as passed, whichever part of it the stored run selected.
            and is_reusable[option.reuse]
            and (
                option.reuse == "anywhere"
                or _is_file(source)
                or name not in get_declared_options(Reading)
            )
        }
        if "hypnogram" in options.keys() - values.keys() and stored_values.get("hypnogram") == AUTO:
            reused["hypnogram"] = AUTO
        elif is_same_recording and "hypnogram" in options and "hypnogram" not in values:
            reused |= _restore_hypnogram(
                reused.pop("hypnogram", None), stored, source, settings_argument
            )
        for name in reused.keys() - {"hypnogram"}:
            if "FILE" in options[name].metavar:
                reused[name] = restore_file_option(
                    name, reused[name], stored, source, is_same_recording
                )
        if is_same_recording:
            warn_if_sidecars_changed(stored, source)
    if (values | reused).get("hypnogram") is None:
        if reused.get("stages"):
            warn(
                f"{format_option_name('settings')} are for some stages only, but with no "
                f"{format_option_name('hypnogram')} "
                "all of the recording is used"
            )
        elif stored_values.get("hypnogram") and "hypnogram" in options and not _is_file(source):
            warn(
                f"{format_option_name('settings')} were made with a hypnogram, which is used again only with that "
                f"run's own file; give {format_option_name('hypnogram')}"
            )
        reused = {name: value for name, value in reused.items() if name not in _STAGING_OPTIONS}
    return reused | values


def _keep_if_json_type(value: object) -> object:
    """Return `value` if it is a JSON scalar or container, and otherwise None."""
    return value if isinstance(value, str | int | float | list | tuple | dict) else None


def _restore_hypnogram(
    stored_value: object, stored: Mapping[str, Any], source: object, settings_argument: object
) -> dict[str, object]:
    """Return the `hypnogram` option: the stored run's file if it is unchanged, or else the result's copy
    of the stages.
    """
    try:
        if stored_value is not None:
            return {
                "hypnogram": restore_file_option("hypnogram", stored_value, stored, source, True)
            }
    except InputError as error:
        if (hypnogram := _load_stored_hypnogram(settings_argument)) is None:
            raise
        warn(f"{str(error).partition(';')[0]}, so the result's own copy of the stages is used")
        return {"hypnogram": hypnogram}
    return (
        {}
        if (hypnogram := _load_stored_hypnogram(settings_argument)) is None
        else {"hypnogram": hypnogram}
    )


def _load_stored_hypnogram(settings_argument: object) -> pd.DataFrame | None:
    """Return the hypnogram table of a result or result directory, or None if it has none."""
    if isinstance(settings_argument, Result):
        return settings_argument.tables.get("hypnogram")
    if isinstance(settings_argument, str | os.PathLike):
        directory = (
            Path(settings_argument)
            if Path(settings_argument).is_dir()
            else Path(settings_argument).parent
        )
        with contextlib.suppress(InputError):
            return read_result_directory(directory, only="hypnogram.tsv").tables.get("hypnogram")
    return None


def get_stored_precision(stored: Mapping[str, Any], source: object) -> str | None:
    """Return the stored precision if `source` is the same recording and the caller has set none. Otherwise None."""
    should_reuse = stored and not get_runtime().precision and _is_same_recording(stored, source)
    return stored.get("precision") if should_reuse else None


def record_provenance(
    result: Result,
    options: Options,
    values: Mapping[str, object],
    sources: Sequence[object],
    settings: Sequence[object],
    resolved_options: Mapping[str, object] = MappingProxyType({}),
) -> None:
    """Add the inputs, automatic options, side files and environment to `result.settings`, in place.

    `sources` are the analysis's positional arguments.
    """
    stored = cast(dict[str, Any], result.settings)
    analysis_options = stored["options"]
    input_values = {
        name: values.get(name, option.default)
        for name, option in options.items()
        if name not in {*analysis_options, "settings"}
    }
    if "hypnogram" in result.tables and not _is_file(input_values["hypnogram"]):
        input_values["hypnogram"] = result.tables["hypnogram"]
    inputs = {
        name: serialise_file_option(value) if "FILE" in options[name].metavar else value
        for name, value in input_values.items()
    }
    automatic = {
        name: value
        for name, value in convert_to_jsonable(
            {**result._get_resolved_options(), **resolved_options}
        ).items()
        if name in options and value is not None and (analysis_options | inputs)[name] is None
    }
    for name, value in automatic.items():
        (analysis_options if name in analysis_options else inputs)[name] = value
    files = {name: value for name, value in input_values.items() if "FILE" in options[name].metavar}
    files |= {"settings": list(settings), "source": sources["source" in stored :]}
    paths = list_input_files([*files.values(), *sources])
    for key in stored.keys() & {"warnings", "inferred"}:
        stored[key] = [remove_directories(message, paths) for message in stored[key]]
    stored |= convert_to_jsonable(
        {
            "inputs": inputs,
            "automatic": automatic,
            "identity": compute_source_identity(sources[0]),
            "side_files": describe_side_files(files, sources[0]),
            "precision": get_precision(),
            "device": get_runtime().device,
            "libraries": get_library_versions(),
        }
    )


def _is_same_recording(stored: Mapping[str, Any], source: object) -> bool:
    stored_identity = stored.get("identity")
    return bool(stored_identity) and stored_identity == compute_source_identity(source)


def _is_file(source: object) -> bool:
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(item, str | os.PathLike) for item in source)
    return isinstance(source, str | os.PathLike)


def compute_source_identity(source: object) -> str | None:
    """Return a hash of a small sample of `source` that identifies the recording, or None for an unsupported type."""
    if isinstance(source, str | os.PathLike):
        contained_files = sorted(filter(Path.is_file, Path(source).rglob("*")))
        return (
            _hash_parts(map(compute_fingerprint, contained_files))
            if contained_files
            else compute_fingerprint(Path(source))
        )
    if isinstance(source, list | tuple):
        parts = [compute_source_identity(item) for item in source[:: len(source) // 256 + 1]]
        return parts[0] if len(parts) == 1 else _hash_parts(parts) if all(parts) else None
    if isinstance(source, mne.io.BaseRaw):
        middle = source.n_times // 2
        return _hash_parts(
            [source.n_times, source.get_data(start=middle, stop=middle + 256).tobytes()]
        )
    if source is None or isinstance(source, Recording | mne.BaseEpochs | Result | mne.Annotations):
        return None
    values = np.asarray(source)
    return _hash_parts([values.shape, values.flat[:: values.size // 4096 + 1].tolist()])


def _hash_parts(parts: Any) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


@functools.cache
def get_library_versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"python": platform.python_version(), **versions}
