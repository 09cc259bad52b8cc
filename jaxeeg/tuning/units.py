"""Conversion of the predictors' defaults, which assume microvolts, for a signal in volts or millivolts."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxeeg.core.base import Parameters
from jaxeeg.core.protocol import get_optional_method

_MIN_MICROVOLT_POWER = 1e-2  # a mean square that no EEG in microvolts has
_POWER_RATIO_PER_PREFIX = 1e6  # between the squares of µV, mV and V


def rescale_defaults(filter: Any, signal: jax.Array, inputs: jax.Array | None) -> Any:
    """Return `filter` with each field that has a unit and its default value rescaled to the unit of `signal`."""

    def rescale(submodule: Any) -> Any:
        if not (rescale_fields := get_optional_method(submodule, "rescale_fields")):
            return (
                submodule.map_submodules(rescale)
                if isinstance(submodule, Parameters)
                else submodule
            )
        gain = _estimate_unit_gain(signal)
        changes = rescale_fields(gain, gain if inputs is None else _estimate_unit_gain(inputs.mT))
        defaults = {name: submodule.__dataclass_fields__[name].default for name in changes}
        return submodule.replace_unchecked(
            **{
                name: jnp.where(
                    jnp.all(getattr(submodule, name) == default),
                    changes[name],
                    getattr(submodule, name),
                )
                for name, default in defaults.items()
            }
        )

    return rescale(filter)


def _estimate_unit_gain(signal: jax.Array) -> jax.Array:
    """Return the square of 1 µV in the unit of `signal`, inferred from the median channel's power."""
    powers = jnp.nanmean(jnp.where(jnp.isfinite(signal), signal, jnp.nan) ** 2, axis=-1)
    power = jnp.nanmedian(jnp.where(powers > 0, powers, jnp.nan))
    prefixes = jnp.floor(jnp.log(10 * power) / jnp.log(_POWER_RATIO_PER_PREFIX))
    return jnp.where(power < _MIN_MICROVOLT_POWER, _POWER_RATIO_PER_PREFIX**prefixes, 1).astype(
        signal.dtype
    )
