"""Computes each channel's periodograms, at the frequencies that neither filters nor line noise have altered."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from jaxeeg.analysis.aperiodic.blinks import create_blink_mask
from jaxeeg.analysis.aperiodic.mains import find_mains_bands
from jaxeeg.analysis.aperiodic.shape import MeanSpectrum, Shape, estimate_noise_floor, fit_shape
from jaxeeg.errors import format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.options import Span
from jaxeeg.preprocessing.passband import Passband
from jaxeeg.preprocessing.periodograms import Frames
from jaxeeg.preprocessing.pipeline import Preprocessed, group_by_reason
from jaxeeg.runtime.threads import map_in_parallel

MIN_WINDOWS, _MIN_FREQUENCIES = 3, 8
_MIN_BLINK_FREE_FRACTION = 0.1  # of the windows; with fewer, the deflections are the signal
_BLOCK_WINDOWS, _MAX_BLOCKS = 40, 16  # the subsample to which `Shape` is fitted
_EXTENSION_RATIO, _MAX_RATE_FRACTION = 2.0, 0.4  # the floor's range: times fmax, and times fs
_LEAKAGE_BINS = 4  # beside a mains band, in the signal from which line noise is not removed
_FLOOR_LIMIT_SECONDS, _FLOOR_LIMIT_QUANTILE, _FLOOR_LIMIT_MARGIN = 8.0, 0.05, 1.25


class Observations(NamedTuple):
    """One channel's signal and periodograms."""

    signal: np.ndarray  # NaN where bad
    blink_mask: np.ndarray  # of the samples of `signal` that `powers` excludes
    powers: np.ndarray  # (frames, freqs): also NaN at the frequencies that are not fitted
    counts: np.ndarray  # (frames,): of the windows in `powers`
    valid: np.ndarray  # (frames,): not bad. The fit interpolates through a blink

    def mask_signal(self) -> np.ndarray:
        """Return a copy of `signal` with NaN in blinks. It is not stored, as a night's is large."""
        return np.where(self.blink_mask, np.nan, self.signal)


def observe_channels(
    preprocessed: Preprocessed, frames: Frames, frequency_range: Span, with_knee: bool
) -> tuple[Preprocessed, list[Observations], list[Shape]]:
    """Return the recording without its unusable channels, and each remaining one's data and shape."""
    freqs, half_spacing = frames.freqs, frames.spacing / 2
    all_mains = find_mains_bands(preprocessed.recording, _EXTENSION_RATIO * frequency_range[1])
    mains = all_mains[
        (all_mains[:, 0] < freqs[-1] + half_spacing) & (all_mains[:, 1] > freqs[0] - half_spacing)
    ]
    is_clean = _is_outside(freqs, mains, half_spacing)
    observed = map_in_parallel(
        "Taking periodograms", lambda signal: _observe_signal(signal, frames), preprocessed.signals
    )
    usable, reasons, narrowed = [], {}, {}
    for name, channel in zip(preprocessed.channels, observed, strict=True):
        in_passband = _is_in_passband(frames, passband := preprocessed.passbands[name])
        channel.powers[:, ~(in_passband & is_clean)] = np.nan
        if (in_passband & is_clean).sum() < _MIN_FREQUENCIES:
            cause = "mains hum" if in_passband.all() else f"filtered to {passband}, which"
            hint = f"; {format_option_name('passband')} overrules this" * (not in_passband.all())
            reasons[name] = (
                f"{cause} leaves too little of {frequency_range[0]:g}–{frequency_range[1]:g} Hz to fit{hint}"
            )
        elif channel.counts.sum() < MIN_WINDOWS:
            reasons[name] = f"too few stretches of {1 / frames.spacing:.3g} s without a bad sample"
        else:
            usable.append(channel)
            if not in_passband.all():
                narrowed[name] = (
                    f"{freqs[in_passband][0] - half_spacing:.3g}–{freqs[in_passband][-1] + half_spacing:.3g} Hz"
                )
    preprocessed = preprocessed.drop_channels(reasons).require_channels()
    for note in _format_notes(narrowed, len(usable), mains):
        preprocessed = preprocessed.add_warnings(note)
    return preprocessed, usable, _fit_shapes(preprocessed, frames, usable, all_mains, with_knee)


def _observe_signal(signal: np.ndarray, frames: Frames) -> Observations:
    """Return the periodograms of `signal` with its blinks masked, unless that leaves too few windows."""
    powers, counts = frames.over(signal)
    blink_mask, valid = create_blink_mask(signal, frames.fs), counts > 0
    if blink_mask.any():
        masked_powers, masked_counts = frames.over(np.where(blink_mask, np.nan, signal))
        if masked_counts.sum() >= max(_MIN_BLINK_FREE_FRACTION * counts.sum(), MIN_WINDOWS):
            return Observations(signal, blink_mask, masked_powers, masked_counts, valid)
    return Observations(signal, np.zeros(len(signal), bool), powers, counts, valid)


def _is_outside(freqs: np.ndarray, bands: np.ndarray, margin: float) -> np.ndarray:
    below, above = freqs[:, None] + margin <= bands[:, 0], freqs[:, None] - margin >= bands[:, 1]
    return np.asarray((below | above).all(axis=1))


def _is_in_passband(frames: Frames, passband: Passband) -> np.ndarray:
    low, high = passband.get_flat_range()
    return (frames.freqs - 0.45 * frames.spacing >= low) & (frames.freqs <= high)


def _fit_shapes(
    preprocessed: Preprocessed,
    frames: Frames,
    channels: list[Observations],
    mains: np.ndarray,
    with_knee: bool,
) -> list[Shape]:
    """Return each channel's noise floor and curvature.

    A white floor extends beyond the fitted range, and is far better determined there. So its estimate
    also uses up to an octave above that range, from the recording at its original rate.
    """
    recording, spacing = preprocessed.recording, frames.spacing
    low = frames.freqs[-1] + spacing / 2
    high = min(_EXTENSION_RATIO * low, _MAX_RATE_FRACTION * recording.fs)
    upper = Frames.from_resolution(recording.fs, 1 / spacing, low, max(high, low + spacing), 0)
    is_clean = _is_outside(upper.freqs, mains, _LEAKAGE_BINS * spacing) & (upper.freqs < high)
    rows = [recording.channels.index(name) for name in preprocessed.channels]

    blocks, upper_blocks = _sample_windows(frames, channels, preprocessed.length), []
    for block in blocks:
        starts = np.round(block * recording.fs / frames.fs).astype(int)
        samples = recording.fetch(starts[0], min(starts[-1] + upper.size, recording.length))
        samples = np.where(np.isfinite(samples), samples, np.nan)
        upper_blocks.append([upper.at(samples[row], starts - starts[0]) for row in rows])
    upper_powers, starts = np.concatenate(upper_blocks, axis=1), np.concatenate(blocks)

    shapes = []
    for name, channel, upper_channel_powers in zip(
        preprocessed.channels, channels, upper_powers, strict=True
    ):
        is_fitted = np.isfinite(channel.powers).any(axis=0)
        extended = is_clean & _is_in_passband(upper, preprocessed.passbands[name])
        powers = np.c_[
            frames.at(channel.mask_signal(), starts)[:, is_fitted],
            upper_channel_powers[:, extended],
        ]
        powers = powers[np.isfinite(powers).all(axis=1)]
        noise_floor = 0.0
        if len(powers) >= MIN_WINDOWS:
            freqs = np.r_[frames.freqs[is_fitted], upper.freqs[extended]]
            wide = _average_logs(freqs, powers, np.ones(len(powers)), spacing)
            noise_floor = min(
                estimate_noise_floor(wide), _compute_max_floor(channel.powers[:, is_fitted], frames)
            )
        spectrum = _average_logs(
            frames.freqs[is_fitted], channel.powers[:, is_fitted], channel.counts, spacing
        )
        shapes.append(fit_shape(spectrum, noise_floor, with_knee, frames.freqs))
    return shapes


def _sample_windows(frames: Frames, channels: list[Observations], length: int) -> list[np.ndarray]:
    """Return blocks of consecutive windows' first samples, spread over the time that has valid frames."""
    valid = np.repeat(np.any([channel.valid for channel in channels], axis=0), frames.pooled)
    indices = np.flatnonzero(valid[: frames.windows(length)])
    blocks = np.split(indices, np.flatnonzero(np.diff(indices // _BLOCK_WINDOWS)) + 1)
    selected = np.unique(np.linspace(0, len(blocks) - 1, _MAX_BLOCKS).round().astype(int))
    return [blocks[index] * (frames.size // 2) for index in selected]


def _average_logs(
    freqs: np.ndarray, powers: np.ndarray, counts: np.ndarray, spacing: float
) -> MeanSpectrum:
    """Return the bias-corrected mean log periodogram.

    It is a power law if each window's spectrum is one, whatever their exponents.
    """
    powers, counts = powers[counts > 0], counts[counts > 0, None]
    logs = np.log(powers * counts) - special.digamma(counts)
    return MeanSpectrum(freqs, logs.mean(axis=0), int(counts.sum()), spacing)


def _compute_max_floor(powers: np.ndarray, frames: Frames) -> float:
    """Return an upper bound on the noise floor: a low quantile over time of the highest frequencies' density.

    A constant floor cannot exceed it, whereas intermittent muscle activity would.
    """
    levels = powers[:, -max(powers.shape[1] // 4, 1) :].mean(axis=1)
    size = max(round(_FLOOR_LIMIT_SECONDS / frames.step), 1)
    levels = ndimage.convolve1d(levels[np.isfinite(levels)], np.full(size, 1 / size))
    return _FLOOR_LIMIT_MARGIN * float(np.quantile(levels, _FLOOR_LIMIT_QUANTILE))


def _format_notes(narrowed: dict[str, str], channel_count: int, mains: np.ndarray) -> list[str]:
    notes = []
    if groups := group_by_reason(narrowed):
        ranges = [
            range_text + f" on {format_list(names, 4)}" * (len(names) < channel_count)
            for range_text, names in groups.items()
        ]
        notes.append(
            f"the fit range was narrowed to {format_list(ranges, 4)}, as an earlier filter's edge would "
            f"pass for a slope; {format_option_name('passband')} overrules this"
        )
    if len(mains):
        bands = format_list([f"{low:.3g}–{high:.3g} Hz" for low, high in mains], 6)
        notes.append(f"the fit range was narrowed by {bands}, for mains hum or a notch against it")
    return notes
