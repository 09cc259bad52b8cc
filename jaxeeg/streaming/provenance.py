"""Stores the settings of `jaxeeg stream` with its result, and reads them to repeat the run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from jaxeeg.analysis.phase.options import CALIBRATION
from jaxeeg.analysis.stream import StreamEvents
from jaxeeg.io.options import Reading
from jaxeeg.options import get_declared_options
from jaxeeg.results.filters import resolve_filter, serialise_filter
from jaxeeg.results.provenance import get_stored_precision, merge_stored_options, record_provenance
from jaxeeg.results.settings import load_settings, merge_options
from jaxeeg.results.storage import convert_to_jsonable, read_settings
from jaxeeg.streaming.options import MAX_UNCERTAINTY, StreamOptions
from jaxeeg.streaming.stream import Stream

_OPTIONS = get_declared_options(StreamOptions) | get_declared_options(Reading)


class StreamRun(NamedTuple):
    values: dict[str, object]  # of the options
    trained: list[dict[str, Any]]  # the settings of other analyses
    precision: str | None
    source: Path | None
    files: Sequence[Path]  # the settings files that were read

    @classmethod
    def from_options(
        cls, options: Mapping[str, object], files: Sequence[Path], source: Path | None
    ) -> "StreamRun":
        """Merge `options` with the settings `files`. An earlier stream's file supplies its options and
        trained settings.
        """
        trained, previous_settings = [], dict[str, Any]()
        for content in map(read_settings, files):
            if content.get("analysis") == StreamEvents.analysis:
                previous_settings = load_settings(content, StreamEvents)
            else:
                trained.append(content)
        values, precision = (
            merge_stored_options(_OPTIONS, options, previous_settings, source),
            get_stored_precision(previous_settings, source),
        )
        return cls(
            values, [*previous_settings.get("trained", ()), *trained], precision, source, files
        )

    def store_settings(self, result: StreamEvents, stream: Stream) -> None:
        """Add this run's options, trained settings and input files to `result.settings`."""
        settings = cast(dict[str, Any], result.settings)
        options = dict(merge_options(StreamOptions, self.values))
        options["method"] = options["method"] and serialise_filter(
            resolve_filter(options["method"])
        )
        settings |= convert_to_jsonable({"options": options, "trained": self.trained})
        effective_defaults: dict[str, object] = {"bands": stream.bands or None}
        if "phase" in self.values:
            effective_defaults |= {
                "calibration": CALIBRATION,
                "ahead": 0.0,
                "max_uncertainty": MAX_UNCERTAINTY,
            }
        if stream._phase and stream._phase.triggers:
            effective_defaults["refractory"] = stream._phase.triggers.refractory
        record_provenance(
            result, _OPTIONS, self.values, [self.source], self.files, effective_defaults
        )
