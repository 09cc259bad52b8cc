"""Streaming estimates of a band's phase, and of the time at which it next reaches a target phase."""

import numpy as np

from jaxeeg.analysis.phase.band import Band
from jaxeeg.analysis.phase.causal import CausalPhase
from jaxeeg.analysis.phase.credible import compute_phase_margin
from jaxeeg.analysis.phase.options import CALIBRATION
from jaxeeg.streaming.branch import Record, Stateful
from jaxeeg.streaming.options import MAX_UNCERTAINTY, PhaseOptions
from jaxeeg.streaming.triggers import Triggers


class LivePhase:
    """Estimates the phase. With a target, it also predicts it up to a cycle ahead, and interpolates the
    target's time.
    """

    def __init__(
        self, band: Band, sections: np.ndarray, channels: list[str], options: PhaseOptions
    ) -> None:
        self.band, self.channels, self.target = band, channels, options["target_phase"]
        self.ahead, self.max_uncertainty = (
            options["ahead"] or 0.0,
            options["max_uncertainty"] or MAX_UNCERTAINTY,
        )
        # Short enough that no frequency in the band drifts by half a cycle from the centre frequency.
        self.lookahead_seconds = min(1 / band.centre, 0.8 / (band.high - band.low))
        horizons = [self.ahead, self.ahead + self.lookahead_seconds][
            : 1 + (self.target is not None)
        ]
        calibration = options["calibration"] or CALIBRATION
        self.estimator = CausalPhase(band, sections, len(channels), calibration, horizons, (8, 256))
        self.triggers = Triggers(band, len(channels), options) if options["triggers"] else None
        compute_phase_margin(np.ones(1), 1.0)  # build its lookup table before streaming

    def push(self, block_length: int, values: np.ndarray, bad: np.ndarray) -> list[Record]:
        """Return one record per channel for the last sample of `values` (channels, samples), and then any
        triggers.

        `block_length` is the whole block's number of samples, or 0 if these are not its last samples.
        """
        analytic, uncertainties = (output[:, -1] for output in self.estimator.push(values, bad))
        count, fs = self.estimator.state["count"], self.band.fs
        time, margins = (
            (count - 1) / fs + self.ahead,
            compute_phase_margin(np.abs(analytic), uncertainties),
        )
        phases = np.angle(analytic[:, 0])
        columns = {
            "phase": phases,
            "amplitude": np.abs(analytic[:, 0]),
            "uncertainty": margins[:, 0],
        }
        if self.target is not None:
            columns["target_time"] = (
                time + self._estimate_time_to_target(self.target, analytic, margins)
            ).round(6)
        rows = zip(
            self.channels,
            np.array(list(columns.values())).T.tolist(),
            self.estimator.state["calibrated"].tolist(),
            strict=True,
        )
        records: list[Record] = [
            {
                "type": "phase",
                "time": round(time, 6),
                "channel": name,
                **{
                    key: value if value == value else None
                    for key, value in zip(columns, row, strict=True)
                },
                "calibrated": calibrated,
                "known": count / fs,
            }
            for name, row, calibrated in rows
        ]
        if self.triggers and block_length:
            is_due = self.triggers.update_triggers(
                time, block_length / fs, analytic[:, 0], columns["target_time"]
            )
            copied_keys = ("channel", "amplitude", "uncertainty", "known")
            records += [
                {"type": "trigger", "time": max(records[row]["target_time"], count / fs)}
                | {key: records[row][key] for key in copied_keys}
                for row in np.flatnonzero(is_due)
            ]
        return records

    def _estimate_time_to_target(
        self, target: float, analytic: np.ndarray, margins: np.ndarray
    ) -> np.ndarray:
        """Return the seconds until each channel reaches `target`, or NaN where the uncertainty exceeds the limit."""
        (current, predicted), (current_margin, predicted_margin) = analytic.T, margins.T
        nominal_advance = 2 * np.pi * self.band.centre * self.lookahead_seconds
        phase_advance = nominal_advance + np.angle(
            predicted * current.conj() * np.exp(-1j * nominal_advance)
        )
        fraction = (
            (target - np.angle(current))
            % (2 * np.pi)
            / np.where(phase_advance > 0, phase_advance, np.nan)
        )
        # Beyond the predicted phase, linear extrapolation amplifies the errors of both estimates.
        margin = (
            current_margin
            + fraction * np.maximum(predicted_margin - current_margin, 0)
            + np.maximum(fraction - 1, 0) * current_margin
        )
        return np.where(margin <= self.max_uncertainty, fraction * self.lookahead_seconds, np.nan)

    def get_stateful_parts(self) -> dict[str, Stateful]:
        parts: dict[str, Stateful] = {"bank": self.estimator.stepper, "readout": self.estimator}
        return parts | ({"triggers": self.triggers} if self.triggers else {})
