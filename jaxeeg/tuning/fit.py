"""The result of `tune`: the tuned filter, and the statistics of the fit."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxeeg.core.base import list_hyperparameters
from jaxeeg.core.channels import get_channel_shape, map_channels
from jaxeeg.core.protocol import get_optional_method
from jaxeeg.errors import InputError, format_count
from jaxeeg.tuning.fields import SelectedFields
from jaxeeg.tuning.gradient_fit import FitProblem
from jaxeeg.tuning.losses import count_scored_samples
from jaxeeg.tuning.uncertainty import ByField
from jaxeeg.tuning.unconstrained import unconstrain_fields

Number = np.floating | np.ndarray  # with the channel axes, if each channel was tuned alone
_METHODS = {"lbfgs": "L-BFGS", "em": "EM"}


class FitDetails(NamedTuple):
    method: str
    problem: FitProblem
    channels: tuple[int, ...]  # that were tuned alone
    sizes: Callable[[], tuple[jax.Array, jax.Array]]
    uncertainty: Callable[[], tuple[ByField, jax.Array]]
    loss: jax.Array  # in the precision of the fit
    ends: list[jax.Array]


@partial(jax.jit, static_argnames="selected_fields")
def count_samples_and_parameters(
    filter: Any,
    signal: jax.Array,
    inputs: jax.Array | None,
    skip: jax.Array,
    selected_fields: SelectedFields,
) -> tuple[jax.Array, jax.Array]:
    """Return the number of scored samples, and the degrees of freedom: tuned parameters plus diffuse states."""

    def count_channel(
        filter: Any, signal: jax.Array, inputs: jax.Array | None, skip: jax.Array
    ) -> Any:
        get_diffuse_mask = get_optional_method(filter, "get_diffuse_mask")
        return count_scored_samples(filter, signal, skip, inputs), jnp.sum(
            get_diffuse_mask((signal, inputs)) if get_diffuse_mask else 0
        )

    channels = get_channel_shape(filter, signal)
    samples, diffuse = map_channels(
        count_channel, filter, signal, inputs, jnp.broadcast_to(skip, channels)
    )
    parameter_count = ravel_pytree(unconstrain_fields(filter, channels, selected_fields))[0].size
    return samples.sum(), parameter_count + diffuse.sum()


def compute_information_criteria(
    log_likelihood: Any, samples: Any, degrees_of_freedom: Any
) -> tuple[Any, Any]:
    """Return AIC and BIC."""
    return 2 * degrees_of_freedom - 2 * log_likelihood, degrees_of_freedom * np.log(
        samples
    ) - 2 * log_likelihood


class _TuningFields[F](NamedTuple):
    filter: F
    loss: jax.Array
    losses: jax.Array
    steps: jax.Array
    converged: jax.Array


class Tuning[F](_TuningFields[F]):
    """The result of `tune`. Tuned by channel, each field has the channel axes first.

    Attributes:
        filter: The start, with its tuned fields replaced.
        loss: At the optimum.
        losses: At the start and after each step. NaN after a channel's last step.
        steps: The number of gradients, or of EM steps, that it took.
        converged: False if it ran out of steps, or the loss was not finite.
    """

    _details: FitDetails | None = None

    @cached_property
    def standard_errors(self) -> ByField:
        """Of each tuned field, by name and in its shape, from the observed information.

        They are worked out when first read. NaN marks a value on the edge of its range, such as a
        variance of 0, or fields that the data cannot tell apart. An entry that a mask held has 0.
        """
        return self._uncertainty[0]

    @cached_property
    def parameters(self) -> dict[str, Number]:
        """Each tuned number by name, such as "transition[0, 1]". A covariance gives its lower triangle."""
        return {label: value for label, _, value in self._list_parameters()}

    @cached_property
    def covariance(self) -> jax.Array:
        """Of the `parameters`, in their order."""
        indices = np.array([index for _, index, _ in self._list_parameters()])
        return self._uncertainty[1][..., indices[:, None], indices]

    @cached_property
    def samples(self) -> Number:
        """How many were scored, in all trials."""
        return np.asarray(self._sizes[0])[()]

    @cached_property
    def degrees_of_freedom(self) -> Number:
        """The tuned numbers, and each trial's diffuse states, as statsmodels counts them."""
        return np.asarray(self._sizes[1])[()]

    @cached_property
    def log_likelihood(self) -> Number:
        """Of the scored samples, at the optimum."""
        if self._fit_details.problem.loss == "squared":
            raise InputError(
                "a fit has a likelihood, AIC and BIC only with loss='gaussian' or 'student'"
            )
        return -np.asarray(self._fit_details.loss, float) * self.samples

    @property
    def aic(self) -> Number:
        """Akaike's information criterion. Less is better."""
        return np.asarray(
            compute_information_criteria(
                self.log_likelihood, self.samples, self.degrees_of_freedom
            )[0]
        )[()]

    @property
    def bic(self) -> Number:
        """The Bayesian information criterion. Less is better."""
        return np.asarray(
            compute_information_criteria(
                self.log_likelihood, self.samples, self.degrees_of_freedom
            )[1]
        )[()]

    @cached_property
    def start_losses(self) -> np.ndarray:
        """The loss at which each of the `starts` ended."""
        return np.array(self._fit_details.ends)

    def summary(self) -> str:
        """The fit in words, with a table of the parameters and their standard errors."""
        return "\n\n".join(
            "\n".join(self._format_lines(channel))
            for channel in np.ndindex(self._fit_details.channels)
        )

    def _format_lines(self, channel: tuple[int, ...]) -> Iterator[str]:
        def get_value(value: Any) -> Any:
            return np.asarray(value)[channel]

        status = "converged" if get_value(self.converged) else "not converged"
        yield (
            f"{f'Channel {list(channel)}: ' * bool(channel)}{type(self.filter).__name__}, fitted to "
            f"{format_count(get_value(self.samples), 'sample')} by "
            f"{_METHODS[self._fit_details.method]}: {status} after "
            f"{format_count(get_value(self.steps), 'step')}"
        )
        if len(ends := np.moveaxis(self.start_losses, 0, -1)[channel]) > 1:
            tolerance = (
                1e-4 * abs(get_value(self.loss))
                if self._fit_details.problem.loss == "squared"
                else 0.01 / get_value(self.samples)
            )
            yield f"{(ends <= np.nanmin(ends) + tolerance).sum()} of {len(ends)} starts ended here"
        if self._fit_details.problem.loss == "squared":
            yield f"mean squared error {get_value(self.loss):.6g}"
        else:
            yield "log-likelihood {:.3f}, AIC {:.3f}, BIC {:.3f}".format(
                *map(get_value, (self.log_likelihood, self.aic, self.bic))
            )
        width = max(map(len, ["parameter", *self.parameters]))
        errors = np.concatenate(
            [get_value(field_errors).ravel() for field_errors in self.standard_errors.values()]
        )
        yield f"\n{'parameter':{width}}  {'estimate':>12}  {'standard error':>14}"
        for label, index, value in self._list_parameters():
            error = "unknown" if np.isnan(errors[index]) else f"{errors[index]:.3g}"
            yield f"{label:{width}}  {get_value(value):12.6g}  {error:>14}"
        if np.isnan(errors).any():
            yield "\nunknown: on the edge of its range, or not told apart from another by these data"
            if self._fit_details.loss.dtype == np.float32:
                yield "float32 may also be too coarse for them: give tune the data as NumPy's float64"

    def _list_parameters(self) -> Iterator[tuple[str, int, Number]]:
        """Yield each parameter's label, its index among all entries of the tuned fields, and its value."""
        channels, offset = self._fit_details.channels, 0
        leaves = {leaf.name: leaf for leaf in list_hyperparameters(self.filter, channels)}
        for name, mask in self._fit_details.problem.selected_fields:
            leaf, values = leaves[name], np.asarray(leaves[name].value)
            shape = values.shape[len(channels) :]
            is_free = np.broadcast_to(np.reshape(mask.flags, mask.shape) if mask else True, shape)
            is_free = (
                np.tril(is_free)
                if leaf.allowed.covariance and leaf.get_value_rank == 2
                else is_free
            )
            for index, entry in enumerate(np.ndindex(shape)):
                if is_free[entry]:
                    yield f"{name}{list(entry) or ''}", offset + index, values[..., *entry][()]
            offset += is_free.size

    @property
    def _fit_details(self) -> FitDetails:
        if self._details is None:
            raise InputError(
                "standard errors and a summary need a named loss, and the result just as tune gave it: "
                "read them before it is pickled, or leaves jit or vmap"
            )
        return self._details

    @cached_property
    def _sizes(self) -> tuple[jax.Array, jax.Array]:
        return self._fit_details.sizes()

    @cached_property
    def _uncertainty(self) -> tuple[ByField, jax.Array]:
        return self._fit_details.uncertainty()

    def __getstate__(self) -> dict[str, Any]:
        with contextlib.suppress(
            InputError
        ):  # what is cheap goes along, though it was not yet read
            _ = (
                self.parameters,
                self.start_losses,
                self.degrees_of_freedom,
                self.samples,
                self.log_likelihood,
            )
        return {name: value for name, value in vars(self).items() if name != "_details"}
