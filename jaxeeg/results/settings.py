"""Loads stored settings, and merges the caller's options with them."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.options import Reading
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.options import Settings, get_declared_options, select_options
from jaxeeg.preprocessing.loading import open_any, open_recording
from jaxeeg.results.result import Result, StoredSettings
from jaxeeg.results.storage import read_settings


def load_settings(settings: Settings, *result_types: type[Result]) -> Any:
    """Return the settings from a file, directory or result, which must be of one of `result_types`.

    The caller annotates their type. If `settings` is None, return an empty dict.
    """
    if settings is None:
        return {}
    if isinstance(settings, str | os.PathLike):
        settings = read_settings(Path(settings))
    if not isinstance(content := getattr(settings, "settings", settings), Mapping):
        raise InputError(
            f"{format_option_name('settings')} must be a result or its path, not {settings!r}"
        )
    analyses = [result_type.analysis for result_type in result_types]
    if content.get("analysis") not in analyses:
        cause = f"must come from {' or '.join(analyses)}, not from {content.get('analysis')}"
        raise InputError(f"{format_option_name('settings')} {cause.replace('spectrum', 'analyze')}")
    if not isinstance(content.get("options"), dict):
        raise create_damaged_error("it has no options")
    with convert_settings_errors():
        return _clear_automatic_options(dict(content))


def _clear_automatic_options(stored: dict[str, Any]) -> dict[str, Any]:
    """Return `stored` with None for each value that was chosen automatically and has not been edited since."""
    automatic = stored.pop("automatic", {})
    for section in ("options", "inputs"):
        stored[section] = {
            name: None if automatic.get(name) == value else value
            for name, value in stored.get(section, {}).items()
        }
    return stored


def merge_options[T](
    options_type: type[T], passed: Mapping[str, object], stored: Mapping[str, object] | None = None
) -> T:
    """Return each option of `options_type` from `passed`, or else `stored`, or else its default. Ranges
    are checked.
    """
    values = {}
    for name, option in get_declared_options(options_type).items():
        candidates = passed.get(name), (stored or {}).get(name), option.default
        values[name] = next((value for value in candidates if value is not None), None)
        option.check(name, values[name])
    return cast(T, values)


def open_with_options(
    source: Source, passed: Mapping[str, object], trials: bool = False
) -> Recording:
    """Open `source` with the reading options in `passed`. If `trials`, epochs are accepted too."""
    return (open_any if trials else open_recording)(source, **select_options(Reading, passed))


def get_preprocessing_options(stored: StoredSettings) -> Reading:
    """Return the stored reference and artefact options, which are reused on any recording."""
    stored_inputs, options = (
        select_options(Reading, stored.get("inputs", {})),
        get_declared_options(Reading),
    )
    return cast(
        Reading,
        {name: value for name, value in stored_inputs.items() if options[name].reuse == "anywhere"},
    )


def create_damaged_error(reason: str) -> InputError:
    return InputError(f"{format_option_name('settings')} is damaged: {reason}")


@contextlib.contextmanager
def convert_settings_errors() -> Iterator[None]:
    """Within this context, convert errors from missing or malformed stored settings to an `InputError`
    with the cause.
    """
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise create_damaged_error(f"{type(error).__name__} {error}") from error
