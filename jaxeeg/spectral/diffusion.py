"""Denoises a spectrogram while preserving its edges and its total power.

Two cells a fixed distance apart exchange a fraction of their difference, which falls as their contrast
rises. The flow conserves power, so the spectrogram's mean is unchanged. This is Perona and Malik's
anisotropic diffusion, in a few steps of doubling distance.

Each flow's last operation is a division. XLA would recompute a cheaper one for each of the flow's two uses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxeeg.spectral.sharpening import average_neighbouring_bins

Spectrogram = Float[Array, "frames bins"]
_REGION_WEIGHTS = (np.hanning(9)[1:-1] / 4).tolist()  # weights over frequency, which sum to 1


def diffuse_across_frequency(
    power: Spectrogram,
    model_spectrum: Spectrogram,
    distance: int,
    rate: ArrayLike,
    edge_stopping: ArrayLike,
    contrast_penalty: ArrayLike,
) -> Spectrogram:
    """Diffuse `power` / `model_spectrum` between bins `distance` apart, where the model's values are similar."""
    lower_model, upper_model = model_spectrum[:, :-distance], model_spectrum[:, distance:]
    lower_ratio, upper_ratio = power[:, :-distance] / lower_model, power[:, distance:] / upper_model
    max_flow = rate * (upper_ratio - lower_ratio) * jnp.minimum(lower_model, upper_model)
    flow = _attenuate_flow(
        max_flow,
        _compute_contrast(lower_ratio, upper_ratio),
        _compute_contrast(lower_model, upper_model),
        edge_stopping,
        contrast_penalty,
    )
    return power + jnp.pad(flow, [(0, 0), (0, distance)]) - jnp.pad(flow, [(0, 0), (distance, 0)])


def diffuse_across_time(
    power: Spectrogram,
    is_valid: Bool[Array, "frames"],
    distance: int,
    spacing: int,
    rate: ArrayLike,
    edge_stopping: ArrayLike,
    contrast_penalty: ArrayLike,
) -> Spectrogram:
    """Diffuse `power` between valid frames `distance` apart.

    Noise differs from bin to bin, whereas a real change has one sign over a range of frequencies. So
    edges are detected mainly by the mean contrast over seven bins, `spacing` apart.
    """
    if distance >= len(power):
        return power
    earlier, later = power[:-distance], power[distance:]
    cell_contrast = _compute_contrast(earlier, later)
    region_contrast = average_neighbouring_bins(cell_contrast, _REGION_WEIGHTS, spacing)
    are_both_valid = (is_valid[:-distance] & is_valid[distance:])[:, None]
    max_flow = jnp.where(are_both_valid, rate * (later - earlier), 0)
    return _apply_time_flow(
        power,
        _attenuate_flow(max_flow, cell_contrast, region_contrast, edge_stopping, contrast_penalty),
        distance,
    )


def apply_shock_filter(
    power: Spectrogram, is_valid: Bool[Array, "frames"], spacing: int, contrast_threshold: ArrayLike
) -> Spectrogram:
    """Undo the window's leakage across steep edges in time, by Osher and Rudin's shock filter.

    Where a frequency region's contrast exceeds `contrast_threshold`, a cell on the edge passes its
    excess over its lower neighbour to its higher one. A cell at the base of the edge has no excess, and
    is unchanged.
    """
    if len(power) < 3:
        return power
    increments = jnp.where((is_valid[1:] & is_valid[:-1])[:, None], power[1:] - power[:-1], 0)
    padded_increments = jnp.pad(increments, [(1, 1), (0, 0)])
    leaked_power = jnp.where(
        increments > 0,
        jnp.maximum(padded_increments[:-2], 0),
        jnp.minimum(padded_increments[2:], 0),
    )
    region_contrast = average_neighbouring_bins(
        _compute_contrast(power[:-1], power[1:]), _REGION_WEIGHTS, spacing
    )
    max_flow = jnp.where(region_contrast * increments > 0, -leaked_power, 0)
    return _apply_time_flow(
        power, max_flow * region_contrast**4 / (region_contrast**4 + contrast_threshold**4), 1
    )


def _apply_time_flow(power: Spectrogram, flow: jax.Array, distance: int) -> Spectrogram:
    """Return `power` with `flow` moved from each frame to the one `distance` earlier."""
    return power + jnp.pad(flow, [(0, distance), (0, 0)]) - jnp.pad(flow, [(distance, 0), (0, 0)])


def _compute_contrast(first: jax.Array, second: jax.Array) -> jax.Array:
    """Return the difference over the sum, which lies in [−1, 1] and does not depend on scale."""
    return (second - first) / (second + first)


def _attenuate_flow(
    max_flow: jax.Array,
    cell_contrast: jax.Array,
    guide_contrast: jax.Array,
    edge_stopping: ArrayLike,
    contrast_penalty: ArrayLike,
) -> jax.Array:
    """Return `max_flow` attenuated by the two contrasts.

    The factor falls as the inverse of a large power ratio, so a high-power cell is not copied into its
    neighbours.
    """
    similarity = 1 - cell_contrast**2
    return (
        max_flow
        * jnp.exp(-(guide_contrast**2) * edge_stopping)
        * similarity
        / (similarity + contrast_penalty * cell_contrast**2)
    )
