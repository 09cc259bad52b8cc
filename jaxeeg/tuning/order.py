"""Choose a model order."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxeeg.core.precision import call_in_data_precision
from jaxeeg.core.samples import convert_to_samples
from jaxeeg.errors import InputError
from jaxeeg.filters.predictor import Order, Predictor, split_order
from jaxeeg.tuning.losses import LossName, prediction_loss
from jaxeeg.tuning.tune import tune

_TRAINING_FRACTION = 2 / 3


class OrderSelection(NamedTuple):
    """The result of `select_order`.

    Attributes:
        order: The best one.
        filter: The filter at that order, tuned.
        scores: Each order's score. Lower is better.
    """

    order: Order
    filter: Any
    scores: dict[Order, float]


def select_order(
    filter: Predictor,
    signal: ArrayLike,
    orders: Sequence[Order],
    *,
    criterion: Literal["held-out", "aic"] = "held-out",
    loss: LossName = "squared",
) -> OrderSelection:
    """Tune the filter at each order, and keep the best. Each order compiles once.

    "held-out" tunes on the first two thirds, and scores the `loss` on the rest. "aic" tunes on
    everything, and scores 2 · (negative log-likelihood) + 2 (p + q); "squared" stands for Gaussian
    errors of constant variance there. All orders skip the start-up of the largest.

    Args:
        filter: Any predictor. Its own order is not used.
        signal: As for `run`.
        orders: Those to try: each p, or (p, q).
        criterion: "held-out" or "aic".
        loss: As for `prediction_loss`.

    Returns:
        An `OrderSelection`.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.select_order(je.NLMS(2), signal, [1, 2]).order
    """
    if criterion not in ("held-out", "aic") or not len(orders):
        raise InputError("select_order needs some orders, and a criterion of 'held-out' or 'aic'")
    signal = call_in_data_precision(partial(convert_to_samples, signal), signal, ())
    length = signal.shape[-1]
    skip = min(4 * max(sum(split_order(order)) for order in orders), length // 4)
    training_length = length if criterion == "aic" else int(_TRAINING_FRACTION * length)
    filters, scores = {}, {}
    for order in orders:
        tuned = tune(
            filter.replace(order=order), signal[..., :training_length], loss=loss, skip=skip
        )
        if criterion == "aic":
            count = jnp.isfinite(signal[..., skip:]).sum()
            nats = jnp.log(tuned.loss) / 2 if loss == "squared" else tuned.loss
            score = 2 * count * nats + 2 * tuned.filter.size * (signal.size // length)
        else:
            score = prediction_loss(tuned.filter, signal, loss=loss, skip=training_length)
        filters[tuned.filter.order] = tuned.filter
        scores[tuned.filter.order] = float(jnp.where(jnp.isnan(score), jnp.inf, score))
    best = min(scores, key=scores.__getitem__)
    return OrderSelection(best, filters[best], scores)
