"""Gharieb and Cichocki's spindle detector.

The filters and their settings are the paper's. It reads spindles off the trace of w by eye, so the
rule is ours: the centre lies in the spindle band while the output is well above its median.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from jaxeeg.analysis.detection.baseline import apply_band_pass, compute_relative_rms
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.analysis.waves.tracker import WaveTracker
from jaxeeg.filters.bandpass import AdaptiveBandpass
from jaxeeg.filters.shifter import SidebandShifter
from jaxeeg.filters.whiteness import create_whiteness_predictor
from jaxeeg.preprocessing.sleep import Baseline
from jaxeeg.runtime.blocks import run_in_blocks

RATE, STRIDE = 102.4, 10
THRESHOLD = 2.5  # times the median RMS
MAX_FREQUENCY = 20.0  # Hz


def compute_band_scores(
    signals: Sequence[np.ndarray], fs: float, rhythm: Rhythm, baselines: Sequence[Baseline] = ()
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return, per channel and frame, the relative RMS (0 where the centre is out of band) and the centre in Hz."""
    # A slower recording keeps the carrier's and the band's frequencies in Hz, as far as it can.
    rate_ratio = RATE * rhythm.scale / fs
    bandpass = AdaptiveBandpass(min(0.15 * rate_ratio, 0.25), step_size=0.95, forgetting=0.9)
    tracker = WaveTracker(
        SidebandShifter(min(0.29 * rate_ratio, 0.49), 32), bandpass, create_whiteness_predictor()
    )
    scores, centres = [], []
    for signal in signals:
        filtered = apply_band_pass(signal, fs, (10 * rhythm.scale, MAX_FREQUENCY * rhythm.scale))
        names = ("frequencies", "filtered")
        (centre,), (output,) = run_in_blocks(
            "Finding spindles", tracker, [filtered], names, 1, tracker.shifter.delay
        )
        centres.append(ndimage.median_filter(np.nan_to_num(centre * fs), 4 * STRIDE + 1)[::STRIDE])
        is_in_band = (centres[-1] >= rhythm.band[0]) & (centres[-1] <= rhythm.band[1])
        scores.append(compute_relative_rms(output, fs, rhythm, STRIDE, baselines) * is_in_band)
    return scores, centres
