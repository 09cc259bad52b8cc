"""Electrode positions, from the recording or from standard names."""

import contextlib
import functools
import re
import string
from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import optimize

from jaxeeg.io.channels.names import normalise_channel_name
from jaxeeg.io.recording import Recording

Positions = dict[str, np.ndarray]  # by channel
_MAX_SCALP_NUMBER = 12  # in the name of a scalp position
_RADIUS_RANGE, _DEFAULT_RADIUS = (0.04, 0.12), 0.095  # metres


def get_channel_positions(recording: Recording, channels: Sequence[str]) -> np.ndarray:
    """Return positions of shape (channels, 3) in MNE's head frame, in metres, with NaN where unknown.

    They come from the file, unless the standard montage covers more of its scalp channels.
    """
    file_positions = get_file_positions(recording)
    scalp = [name for name in recording.channels if name not in recording.types]
    standard = get_standard_positions([*scalp, *recording.left_out])
    candidates = (
        {name: source[name] for name in scalp if name in source}
        for source in (file_positions, standard)
    )
    positions = {
        name: file_positions[name] for name in file_positions if name in recording.types
    } | max(candidates, key=len)
    return np.array([positions.get(name, np.full(3, np.nan)) for name in channels]).reshape(-1, 3)


def get_file_positions(recording: Recording) -> Positions:
    """Return the positions that are stored in the file."""
    channels = [] if recording.info is None else recording.info["chs"]
    positions = {channel["ch_name"]: channel["loc"][:3] for channel in channels}
    return {name: position for name, position in positions.items() if np.linalg.norm(position) > 0}


def get_standard_positions(names: Sequence[str]) -> Positions:
    """Return the 10-05 positions of `names`.

    C3 among C1 to C32 is a cable's third electrode, as in BioSemi's caps.
    """
    numbered = (re.fullmatch(r"([a-z]+)(\d+)", normalise_channel_name(name)) for name in names)
    cable_prefixes = {match[1] for match in numbered if match and int(match[2]) > _MAX_SCALP_NUMBER}
    scalp_names = (
        name
        for name in names
        if normalise_channel_name(name).rstrip(string.digits) not in cable_prefixes
    )
    return {
        name: _load_standard_montage()[normalise_channel_name(name)]
        for name in scalp_names
        if normalise_channel_name(name) in _load_standard_montage()
    }


def create_info_with_positions(
    channels: Sequence[str], fs: float, types: Sequence[str], positions: np.ndarray | None
) -> mne.Info:
    """Return an Info with `positions`. MNE sets no position for the type "csd", so that type is assigned last."""
    info = mne.create_info(list(channels), fs, [kind.replace("csd", "eeg") for kind in types])
    pairs = () if positions is None else zip(channels, positions, strict=True)
    if finite_positions := {
        name: position for name, position in pairs if np.isfinite(position).all()
    }:
        montage = mne.channels.make_dig_montage(finite_positions, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    for channel, kind in zip(info["chs"], types, strict=True):
        if kind == "csd":
            channel.update(coil_type=FIFF.FIFFV_COIL_EEG_CSD, unit=FIFF.FIFF_UNIT_V_M2)
    return info


def select_or_create_info(
    info: mne.Info | None, channels: Sequence[str], positions: np.ndarray
) -> mne.Info:
    """Return an Info of EEG channels at `positions`. Use `info` if it has them, to keep its head shape."""
    if info is not None and info["dig"] and set(channels) <= set(info.ch_names):
        picked_info = mne.pick_info(
            info, [info.ch_names.index(name) for name in channels], verbose="error"
        )
        if np.array_equal([channel["loc"][:3] for channel in picked_info["chs"]], positions):
            picked_info["bads"] = []
            return picked_info
    return create_info_with_positions(channels, 1.0, ["eeg"] * len(channels), positions)


def fit_head_sphere(info: mne.Info) -> tuple[float, ...]:
    """Return (x, y, z, radius) in metres for MNE's `sphere`, fitted to the head shape or else the electrodes.

    MNE's "auto" subtracts the centre in the device frame from that in the head frame, which is not a
    centre. Nearly coplanar electrodes give an implausible radius, so then the default radius is used.
    """
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    electrodes = create_info_with_positions(info.ch_names, 1.0, ["eeg"] * len(positions), positions)
    for head_shape in (info, electrodes):
        with contextlib.suppress(ValueError, RuntimeError):  # too few points, as only fiducials
            radius, centre, _ = mne.bem.fit_sphere_to_headshape(
                head_shape, units="m", verbose="error"
            )
            if _RADIUS_RANGE[0] < radius < _RADIUS_RANGE[1]:
                return (*centre.tolist(), float(radius))
    positions = positions[np.isfinite(positions).all(axis=1)]
    fit = optimize.least_squares(
        lambda centre: np.linalg.norm(positions - centre, axis=1) - _DEFAULT_RADIUS,
        positions.mean(axis=0) - (0, 0, _DEFAULT_RADIUS / 2),
    )
    return (*fit.x.tolist(), _DEFAULT_RADIUS)


@functools.cache
def _load_standard_montage() -> Positions:
    # MNE 1.13 renamed this montage.
    name = next(
        n for n in ("colin27_1005", "standard_1005") if n in mne.channels.get_builtin_montages()
    )
    montage = mne.channels.make_standard_montage(name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage))
    return {
        label.casefold(): position for label, position in montage.get_positions()["ch_pos"].items()
    }
