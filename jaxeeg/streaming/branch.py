"""The stages that the live analyses share: resampling, filtering and framing."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from jaxeeg.core.base import Filter
from jaxeeg.preprocessing.causal import Resampler
from jaxeeg.preprocessing.resampling import compute_rate_ratio, design_antialias_filter
from jaxeeg.runtime.streaming_runner import StreamingRunner

Record = dict[str, Any]  # as docs/live.md lists them


class Stateful(Protocol):
    """A part of a stream whose `state`, a pytree, is saved."""

    state: Any


SIGNAL_SCALE = 10.0  # µV: the typical size of prediction errors; the filters adapt from there


class Branch:
    """Resamples the signal to `rate`, runs a filter on it, and keeps its last `history_length` samples."""

    def __init__(self, fs: float, rate: float, channel_count: int) -> None:
        ratio = compute_rate_ratio(fs, rate)
        self.fs = fs * ratio.numerator / ratio.denominator
        self.resampler = Resampler(
            ratio, design_antialias_filter(ratio) if ratio != 1 else None, channel_count
        )
        self.delay = self.resampler.delay / fs  # seconds
        self.channels, self.source_rate = channel_count, fs

    def init_filter(self, filter: Filter, output_names: Sequence[str], history_length: int) -> None:
        # The resampled length of a block of 8 samples.
        """Compile `filter` for streaming, and allocate the signal history."""
        typical_length = int(np.clip(np.ceil(8 * self.fs / self.source_rate), 2, 8))
        self.stepper = StreamingRunner(filter, self.channels, output_names, (typical_length, 128))
        self.state: Any = {"signal": np.full((self.channels, history_length), np.nan), "count": 0}

    def filter_frames(
        self, signal: np.ndarray, inputs: np.ndarray, stride: int, lag: int
    ) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
        """Dispatch the filter on `inputs`, and return an iterator over the frames that are now `lag` samples old.

        Each item is the frame index, the signal history (channels, history_length), and the filter's
        outputs. The filter starts immediately, and its outputs are awaited only if a frame is due.
        """
        history_length, count = self.state["signal"].shape[1], self.state["count"]
        if not signal.shape[1]:
            return iter(())
        get_outputs, history = (
            self.stepper.start(inputs / SIGNAL_SCALE),
            np.hstack([self.state["signal"], signal]),
        )
        self.state = {"signal": history[:, -history_length:], "count": count + signal.shape[1]}
        indices = range(max(lag - count, (lag - count) % stride), signal.shape[1], stride)

        def generate_frames() -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
            outputs = get_outputs() if indices else []
            for index in indices:
                yield (
                    (count + index - lag) // stride,
                    history[:, index + 1 : index + 1 + history_length],
                    [output[:, index] for output in outputs],
                )

        return generate_frames()

    def get_arrival_time(self, sample: int) -> float:
        """Return the stream time in seconds at which the resampled `sample` became available."""
        return self.resampler.count_required_inputs(sample) / self.source_rate

    def get_stateful_parts(self) -> dict[str, Stateful]:
        return {"resampler": self.resampler, "stepper": self.stepper, "branch": self}


def compute_local_variance(recent: np.ndarray, lag: int, window: np.ndarray) -> np.ndarray:
    """Return each channel's variance `lag` samples before the end, over the available part of a centred `window`."""
    half, centre = len(window) // 2, recent.shape[1] - 1 - lag
    segment = recent[:, centre - half : centre + half + 1]
    weights = np.isfinite(segment) * window[: segment.shape[1]]
    variance = (np.nan_to_num(segment) ** 2 * weights).sum(axis=1) / np.maximum(
        weights.sum(axis=1), 1e-12
    )
    return np.where(np.isfinite(recent[:, centre]), np.maximum(variance, 1e-30), np.nan)


def create_event_record(
    kind: str, channel: str, onset: float, duration: float, **measures: float | str
) -> Record:
    """Return an event record, with `onset` and `duration` in seconds, and None for each NaN measure."""
    finite_measures = {name: None if value != value else value for name, value in measures.items()}
    return {
        "type": kind,
        "onset": round(onset, 4),
        "duration": round(duration, 4),
        "channel": channel,
        **finite_measures,
    }
