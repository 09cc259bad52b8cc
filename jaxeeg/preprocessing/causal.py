"""Causal preprocessing of samples that arrive in blocks of any size."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal as dsp

from jaxeeg.core.base import Filter, static
from jaxeeg.io.recording import Recording
from jaxeeg.preprocessing.line_noise import LINE_FREQUENCIES
from jaxeeg.preprocessing.quality import MIN_FLAT_SECONDS, SPIKE_STEPS, get_block_starts
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.runtime.streaming_runner import StreamingRunner

OFFLINE_CHUNK = 4096
_DRIFT_CUTOFF = 0.3  # Hz
_NOTCH_WIDTH, _MIN_NOTCH_FREQUENCY = 2.0, 37.0  # Hz
_MAX_SPIKE_SECONDS = 0.05
_WARMUP_SAMPLES = 16  # before the typical step is trusted


class Cleaned(NamedTuple):
    values: jax.Array  # gaps are filled, so never NaN
    bad: jax.Array


class _Section(NamedTuple):
    """(b₀δ² + b₁δ + b₂) / (δ² + a₁δ + a₂), where δ = z − 1 is the delta operator.

    At a high rate the poles crowd at z = 1, and float32 loses their distance from it in direct-form
    coefficients. These coefficients represent that distance directly.
    """

    b0: float
    b1: float
    b2: float
    a1: float
    a2: float

    @classmethod
    def from_direct_form(cls, coefficients: Sequence[float]) -> "_Section":
        b0, b1, b2, _, a1, a2 = coefficients
        return cls(b0, 2 * b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2)

    @property
    def gain(self) -> float:
        """The gain at 0 Hz."""
        return self.b2 / self.a2

    @property
    def steady_state(self) -> tuple[float, float]:
        """The two state variables' steady values for a constant input of 1."""
        return self.gain - self.b0, self.a1 * self.gain - self.b1

    def step(self, first: jax.Array, second: jax.Array, value: Any) -> tuple[jax.Array, jax.Array]:
        """Return the next two state variables, and the output."""
        output = self.b0 * value + first
        increments = self.b1 * value - self.a1 * output + second, self.b2 * value - self.a2 * output
        return jnp.stack([first + increments[0], second + increments[1]]), output


class Cleaner(Filter):
    """Removes jumps and fills gaps, then applies second-order sections. It starts with no transient.

    It integrates the signal's plausible differences, so an offset, a spike or a level shift has no effect.
    """

    sections: tuple[tuple[float, ...], ...] = static()
    fs: float = static()

    bridges_gaps: ClassVar[bool] = True

    def init(self, sample: jax.Array) -> Any:
        return {
            "last": sample + jnp.nan,
            "level": sample,
            "typical": sample,
            "seen": sample,
            "still": sample,
            "away": sample,
            "sums": jnp.zeros((len(self.sections), 2), sample.dtype),
        }

    def step(self, state: Any, sample: jax.Array) -> tuple[Any, Cleaned]:
        is_finite, change = jnp.isfinite(sample), sample - state["last"]
        change = jnp.where(jnp.isfinite(change), change, 0)
        size, has_changed, is_warmed_up = (
            jnp.abs(change),
            change != 0,
            state["seen"] >= _WARMUP_SAMPLES,
        )
        is_jump = is_warmed_up & (size > SPIKE_STEPS * state["typical"])
        sample_count = jnp.minimum(state["seen"] + has_changed, 2 * self.fs)
        clipped_size = jnp.where(is_warmed_up, jnp.minimum(size, 4 * state["typical"]), size)
        typical_step = state["typical"] + has_changed * (
            clipped_size - state["typical"]
        ) / jnp.maximum(sample_count, 1)
        flat_count = jnp.where(has_changed, 0, state["still"] + is_finite)

        change = jnp.where(is_jump, 0, change)
        level = state["level"] + change
        sums, value = self._apply_sections(state["sums"], level, change)
        # A spike returns to the last accepted value. A jump that lasts is the new level.
        jump_length = jnp.where(is_jump, state["away"] + 1, 0)
        last = jnp.where(
            is_finite & (~is_jump | (jump_length > _MAX_SPIKE_SECONDS * self.fs)),
            sample,
            state["last"],
        )
        next_state = {
            "last": last,
            "level": level,
            "typical": typical_step,
            "seen": sample_count,
            "still": flat_count,
            "away": jump_length,
            "sums": sums,
        }
        return next_state, Cleaned(
            value, ~is_finite | is_jump | (flat_count >= max(MIN_FLAT_SECONDS * self.fs, 8))
        )

    def _apply_sections(
        self, sums: jax.Array, level: jax.Array, change: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the next states and the output.

        The first section's state is relative to its steady state at `level`, so that drift costs no precision.
        """
        head, *others = map(_Section.from_direct_form, self.sections)
        first, second = (
            sums[0, n] - steady_value * change for n, steady_value in enumerate(head.steady_state)
        )
        section_state, value = head.step(first, second, 0.0)
        next_sums, value = [section_state], value + head.gain * level
        for section, (first, second) in zip(others, sums[1:], strict=True):
            section_state, value = section.step(first, second, value)
            next_sums.append(section_state)
        return jnp.stack(next_sums), value


def create_cleaner(
    sections: np.ndarray, fs: float, channels: int, chunks: Sequence[int]
) -> StreamingRunner:
    return StreamingRunner(
        Cleaner(tuple(map(tuple, sections.tolist())), fs), channels, Cleaned._fields, chunks
    )


def design_drift_filter(fs: float) -> np.ndarray:
    return dsp.butter(2, _DRIFT_CUTOFF, "high", fs=fs, output="sos")


def design_live_filter(
    fs: float, mains: float | None = None, protected_band: Sequence[float] = ()
) -> np.ndarray:
    """Return second-order sections: the drift high-pass, and a notch at `mains` Hz (0 for none, None for
    50 and 60).

    A line frequency above the Nyquist frequency is notched at its alias, if that is above the EEG
    bands. No default notch lies in `protected_band`.
    """
    lines = {
        abs(line - fs * round(line / fs))
        for line in (LINE_FREQUENCIES if mains is None else (mains,))
    }
    if mains is None and protected_band:
        lines = {
            line
            for line in lines
            if not protected_band[0] - _NOTCH_WIDTH < line < protected_band[1] + _NOTCH_WIDTH
        }
    notches = [
        np.r_[dsp.iirnotch(line, line / _NOTCH_WIDTH, fs)]
        for line in sorted(lines)
        if _MIN_NOTCH_FREQUENCY < line < fs / 2 - _NOTCH_WIDTH / 2
    ]
    return np.vstack([design_drift_filter(fs), *notches])


def apply_causal_stage(
    stage: Callable[[np.ndarray], np.ndarray], recording: Recording
) -> np.ndarray:
    """Return a causal stage's outputs for a whole recording."""
    starts = get_block_starts(recording, OFFLINE_CHUNK)
    return np.hstack(
        [
            stage(recording.fetch(start, min(start + starts.step, recording.length)))
            for start in starts
        ]
    )


def apply_causal_high_pass(recording: Recording) -> np.ndarray:
    """Return the signal as float32 (channels, samples), without offset or drift."""
    with apply_jax_settings():
        stage = create_cleaner(
            design_drift_filter(recording.fs),
            recording.fs,
            len(recording.channels),
            [OFFLINE_CHUNK],
        )
        return apply_causal_stage(lambda block: stage.push(block)[0].astype(np.float32), recording)


class Resampler:
    """A polyphase FIR filter. Output k stands for input time k / ratio, and comes `delay` inputs later.

    With no taps, it takes the latest input at each output time.
    """

    def __init__(self, ratio: Fraction, taps: np.ndarray | None, channels: int) -> None:
        self.up, self.down = ratio.numerator, ratio.denominator
        self.centre = 0 if taps is None else len(taps) // 2
        taps = np.ones(self.up) if taps is None else taps * self.up
        self.phases = np.pad(taps, (0, -len(taps) % self.up)).reshape(-1, self.up).T
        self.delay = self.centre / self.up
        width = self.phases.shape[1]
        self.state: Any = {
            "past": np.zeros((channels, width)),
            "bad": np.ones((channels, width), bool),
            "seen": 0,
            "made": 0,
        }

    def count_required_inputs(self, output: int) -> int:
        """Return the number of input samples needed to produce the output with this index."""
        return (output * self.down + self.centre) // self.up + 1

    def push(self, values: np.ndarray, bad: np.ndarray) -> np.ndarray:
        """Return the new outputs (channels, outputs). An output is NaN if an input within its period was bad."""
        state, width = self.state, self.phases.shape[1]
        past, flags = np.hstack([state["past"], values]), np.hstack([state["bad"], bad])
        first, sample_count = state["seen"] - width, state["seen"] + values.shape[1]
        output_count = max(-(-(sample_count * self.up - self.centre) // self.down), 0)
        output_indices = np.arange(state["made"], output_count)
        newest, phase = divmod(output_indices * self.down + self.centre, self.up)
        outputs = (past[:, newest[:, None] - first - np.arange(width)] * self.phases[phase]).sum(
            axis=-1
        )
        period_length = min(-(-self.down // self.up), width - int(self.delay))
        period_indices = np.maximum(
            (output_indices * self.down // self.up - first)[:, None] - np.arange(period_length), 0
        )
        outputs[flags[:, period_indices].any(axis=-1)] = np.nan
        self.state = {
            "past": past[:, -width:],
            "bad": flags[:, -width:],
            "seen": sample_count,
            "made": output_count,
        }
        return outputs
