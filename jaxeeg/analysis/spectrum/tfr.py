"""A subclass of MNE's time-frequency container that allows for NaN in bad intervals."""

import functools
from typing import Any

import mne
import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.preprocessing.intervals import compute_nanmean


class RawTFRArray(mne.time_frequency.RawTFRArray):
    """Ignores NaN in `plot_topomap`, where MNE's mean over time would leave the topography empty."""

    @functools.wraps(mne.time_frequency.RawTFRArray.plot_topomap)
    def plot_topomap(
        self, tmin: float | None = None, tmax: float | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        filled, intervals = self.copy(), [(tmin, tmax), *filter(None, [kwargs.get("baseline")])]
        is_usable = np.ones(len(self.ch_names), bool)
        for low, high in intervals:  # the baseline's mean comes last, where the two overlap
            is_in_interval = self.times >= (-np.inf if low is None else low - 0.5 / self.sfreq)
            is_in_interval &= self.times <= (np.inf if high is None else high + 0.5 / self.sfreq)
            values = self.data[..., is_in_interval]
            mean = compute_nanmean(values, -1)[..., None]
            filled.data[..., is_in_interval] = np.where(np.isnan(values), mean, values)
            is_usable &= np.isfinite(mean).all(axis=(1, 2))
        if not is_usable.any():
            raise InputError(
                f"every channel is bad throughout tmin={tmin} to tmax={tmax}, "
                f"or throughout baseline={kwargs.get('baseline')}"
            )
        filled.pick(np.flatnonzero(is_usable))
        return super(RawTFRArray, filled).plot_topomap(tmin, tmax, *args, **kwargs)
