"""Causal phase estimation for samples that arrive in blocks of any size."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal as dsp

from jaxeeg.analysis.phase.band import Band
from jaxeeg.analysis.phase.readout import ReadoutDesigner
from jaxeeg.core.driver import run
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.runtime.streaming_runner import StreamingRunner

_MIN_CALIBRATION_LENGTHS, _MAX_CALIBRATION_DURATION = 4, 600.0  # band-pass lengths; seconds
_VARIABILITY_TIME_CONSTANT = 1.0  # in band-pass lengths


class Estimate(NamedTuple):
    """The analytic signal and its error, each (channels, samples, horizons)."""

    analytic: np.ndarray  # NaN while the signal is bad, and just after
    stds: np.ndarray  # of the error in the real part, and equally in the imaginary part


class CausalPhase:
    """Estimates a band's analytic signal, with weights for a default spectrum until `calibration` seconds
    have arrived.

    A channel that was mostly bad is calibrated on the next interval instead. The error variance is
    taken as proportional to the mean squared innovation: the part of each estimate that the previous
    one did not predict.
    """

    def __init__(
        self,
        band: Band,
        sections: np.ndarray,
        channel_count: int,
        calibration: float,
        horizons: Sequence[float],
        chunks: Sequence[int],
    ) -> None:
        min_duration = _MIN_CALIBRATION_LENGTHS * band.seconds + 2 * max(horizons)
        if not min_duration <= calibration <= _MAX_CALIBRATION_DURATION:
            raise InputError(
                f"{format_option_name('calibration')} must be {min_duration:.3g} to {_MAX_CALIBRATION_DURATION:g} s "
                f"for this band, not {calibration:g}"
            )
        self.band, self.designer = band, ReadoutDesigner(band, sections, np.array(horizons))
        self.stepper = StreamingRunner(self.designer.bank, channel_count, ("features",), chunks)
        self.rotation, self.rate = (
            np.exp(2j * np.pi * band.centre / band.fs),
            1 / (_VARIABILITY_TIME_CONSTANT * band.seconds * band.fs),
        )
        self.settling_length = round(0.25 * band.seconds * band.fs)
        weights, errors = self.designer.design_default()
        size = round(calibration * band.fs)
        self.state: Any = {
            "weights": np.tile(weights.T, (channel_count, 1, 1)),
            "errors": np.tile(errors, (channel_count, 1)),
            "calibrated": np.zeros(channel_count, bool),
            "signal": np.zeros((channel_count, size)),
            "bad": np.ones((channel_count, size), bool),
            "last": np.zeros((channel_count, 1), complex),
            "unrest": np.zeros((channel_count, 1)),
            "seen": np.zeros((channel_count, 1), int),
            "last_bad": np.full((channel_count, 1), -1),
            "count": 0,
        }
        # Compile now, so that calibration does not delay live samples.
        self._calibrate_channel(
            np.random.default_rng(0).standard_normal(size), np.zeros(size, bool)
        )

    def push(self, values: np.ndarray, is_bad: np.ndarray) -> Estimate:
        """Return the estimates for a cleaner's `values` and `is_bad` (channels, samples), calibrating when due."""
        state, size = self.state, self.state["signal"].shape[1]
        if state["calibrated"].all():
            return self._estimate_block(values, is_bad)
        first, remaining = state["count"] % size, size - state["count"] % size
        head, tail = slice(0, remaining), slice(remaining, None)
        state["signal"][:, first:][:, : values.shape[1]] = values[:, head]
        state["bad"][:, first:][:, : values.shape[1]] = is_bad[:, head]
        estimate = self._estimate_block(values[:, head], is_bad[:, head])
        if values.shape[1] >= remaining:
            self._calibrate()
        if values.shape[1] <= remaining:
            return estimate
        return Estimate(
            *map(np.hstack, zip(estimate, self.push(values[:, tail], is_bad[:, tail]), strict=True))
        )

    def _estimate_block(self, values: np.ndarray, is_bad: np.ndarray) -> Estimate:
        state, time_indices = self.state, self.state["count"] + np.arange(values.shape[1])
        analytic = self.stepper.push(values)[0] @ state["weights"]
        previous = np.hstack([state["last"], analytic[:, :-1, 0]]) * state["calibrated"][:, None]
        squared_innovations = np.abs(analytic[..., 0] - self.rotation * previous) ** 2
        last_bad = np.maximum.accumulate(np.where(is_bad, time_indices, state["last_bad"]), axis=1)
        is_settled = time_indices - last_bad > self.settling_length
        variability = self._update_variability(squared_innovations, is_settled)
        state |= {
            "last": analytic[:, -1:, 0].copy(),
            "last_bad": last_bad[:, -1:],
            "count": int(time_indices[-1]) + 1,
        }
        analytic[~is_settled] = np.nan
        return Estimate(analytic, np.sqrt(variability[..., None] * state["errors"][:, None]))

    def _update_variability(
        self, squared_innovations: np.ndarray, is_settled: np.ndarray
    ) -> np.ndarray:
        """Return the running mean of `squared_innovations`. It pauses in gaps, whose filled samples have
        no innovation.
        """
        state, coefficients = self.state, ([self.rate], [1, self.rate - 1])
        if is_settled.all():
            sums, state["unrest"] = dsp.lfilter(
                *coefficients, squared_innovations, zi=state["unrest"]
            )
        else:
            sums = np.zeros_like(squared_innovations)
            for row in np.flatnonzero(is_settled.any(axis=1)):
                sums[row, is_settled[row]], state["unrest"][row] = dsp.lfilter(
                    *coefficients,
                    squared_innovations[row, is_settled[row]],
                    zi=state["unrest"][row],
                )
        counts = state["seen"] + is_settled.cumsum(axis=1)
        state["seen"] = counts[:, -1:]
        # Correct the bias from starting the average at 0.
        return sums / -np.expm1(np.maximum(counts, 1) * np.log1p(-self.rate))

    def _calibrate(self) -> None:
        state = self.state
        for row in np.flatnonzero(~state["calibrated"]):
            if calibration_result := self._calibrate_channel(
                state["signal"][row], state["bad"][row]
            ):
                (
                    state["weights"][row],
                    state["errors"][row],
                    state["last"][row],
                    state["unrest"][row],
                ) = calibration_result
                state["calibrated"][row] = True

    def _calibrate_channel(self, signal: np.ndarray, is_bad: np.ndarray) -> tuple[Any, ...] | None:
        """Return one channel's weights, relative error variances, last estimate and variability. None if
        too little is valid.
        """
        features = np.asarray(run(self.designer.bank, signal).features)
        if (readout := self.designer.calibrate(signal, is_bad, features)) is None:
            return None
        analytic = features @ readout.weights[0]
        variability = np.mean(
            np.abs(analytic[1:] - self.rotation * analytic[:-1])[~is_bad[1:]] ** 2
        )
        return readout.weights.T, readout.errors / variability, analytic[-1], variability
