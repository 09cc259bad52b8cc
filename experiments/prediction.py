"""Banerjee et al.: predicting EEG with LMS, NLMS, RLS and the Kalman filter."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.harness import Parameter, Run, main, taking, with_errors
from experiments.recordings import motor_channel
from jaxeeg.filters.stability import MARGIN

PAIRS = ((30, 1360), (60, 2720), (90, 4080), (120, 5440), (150, 6800))  # order, samples
PAPER = {
    "LMS": (10.687, 5.775, 3.023, 2.430, 1.711),
    "NLMS": (7.615, 4.972, 3.782, 3.060, 2.566),
    "RLS": (3.577, 2.433, 1.754, 1.481, 1.256),
    "Kalman": (0.375, 0.167, 0.109, 0.082, 0.063),
}
LENGTH = 2 * PAIRS[-1][1]


def papers_filters(run: Run, order: int) -> dict[str, Any]:
    filters = (
        je.LMS(order, run["lms_step"]),
        je.NLMS(order, run["nlms_step"], run["nlms_offset"]),
        je.RLS(order, run["forgetting"]),
        je.Kalman(order, 0.0, 1.0, run["initial_covariance"]),
    )
    return dict(zip(PAPER, filters, strict=True))


def fair_margin(filter: Any, signal: np.ndarray) -> float:
    """Where the paper's own step is stable with less than the usual margin, tuning gets the same."""
    if not hasattr(filter, "stable_step"):
        return MARGIN
    own = float(filter.stable_step(signal)) / filter.step_size
    return own if 1 < own < MARGIN else MARGIN


def percent(errors: Any, signal: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(
            np.nan_to_num(
                100 * np.sqrt(np.mean(np.asarray(errors) ** 2) / np.mean(signal**2)),
                nan=np.inf,
                posinf=np.inf,
            )
        )


def _scores(filter: Any, signal: np.ndarray, length: int) -> dict[str, float]:
    seen, unseen = signal[:length], signal[length : 2 * length]
    track = je.run(filter, seen, store=("errors", "gains", "regressors"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxeegWarning)
        tuned = je.tune(
            filter,
            seen,
            tolerance=1e-4,
            margin=fair_margin(filter, seen),
            skip=length // 2,
            max_steps=15,
        ).filter
    if isinstance(tuned, je.LMS | je.NLMS):
        tuned = tuned.replace(clip_step=False)  # as published
    later = (
        je.run(f, signal[: 2 * length], store=["errors"]).errors[length:] for f in (filter, tuned)
    )
    return {
        "before_update": percent(track.errors, seen),
        "after_update": percent(
            track.errors * (1 - (track.gains * track.regressors).sum(-1)), seen
        ),
        **dict(
            zip(
                ("held_out", "held_out_tuned"),
                (percent(each, unseen) for each in later),
                strict=True,
            )
        ),
    }


def table_1(run: Run, signals: np.ndarray) -> dict[str, Any]:
    """Each pair's samples give the table. Tuning sees only those, and is scored on the next as many.

    The figures are means over the people, so one for whom a filter diverges makes it infinite.
    """
    table: dict[str, Any] = {}
    for order, length in PAIRS[: 2 if run.quick else None]:
        repeated = [percent(np.diff(each[:length]), each[:length]) for each in signals]
        row = table[f"{order}, {length}"] = with_errors({"last sample": repeated})
        for name, filter in papers_filters(run, order).items():
            each = pd.DataFrame([_scores(filter, signal, length) for signal in signals]).to_dict(
                "list"
            )
            row[name] = with_errors(each) | {"by_person": each}
    axes = run.figure(
        "table_1", "Table 1: RMS error as a percentage of the signal's", 2, 2, sharey=True
    )
    orders = [order for order, _ in PAIRS[: len(table)]]
    for ax, name in zip(axes, PAPER, strict=True):
        ax.plot(orders, PAPER[name][: len(table)], "k--", label="the paper")
        for kind in ("before_update", "after_update", "held_out", "held_out_tuned"):
            ax.plot(
                orders,
                [row[name][kind] for row in table.values()],
                "o-",
                ms=3,
                label=kind.replace("_", " "),
            )
        ax.plot(
            orders,
            [row["last sample"] for row in table.values()],
            ":",
            color="0.5",
            label="last sample",
        )
        ax.set(
            title=name,
            xlabel="Order (the length grows with it)",
            ylabel="%",
            yscale="log",
            ylim=(0.03, 300),
        )
    return table


def order_and_length(run: Run, signals: np.ndarray) -> dict[str, Any]:
    orders, lengths = (
        (2, 8, 30) if run.quick else (2, 4, 8, 16, 30, 60, 90, 150),
        (340, 680, 1360, 2720, 6800),
    )
    tracks = {
        order: {
            name: je.run(
                f, signals[:, :6800], store=["errors", "coefficients"][: 1 + (order == 30)]
            )
            for name, f in papers_filters(run, order).items()
        }
        for order in orders
    }
    axes, results = (
        run.figure(
            "order_and_length", "One-step error with the paper's settings", 1, 2, sharey=True
        ),
        {},
    )
    for name in PAPER:
        by_order = [
            np.mean(list(map(percent, tracks[order][name].errors, signals[:, :6800])))
            for order in orders
        ]
        by_length = [
            np.mean(list(map(percent, tracks[30][name].errors[:, :length], signals[:, :length])))
            for length in lengths
        ]
        axes[0].semilogx(orders, by_order, "o-", label=name)
        axes[1].semilogx(lengths, by_length, "o-", label=name)
        results[name] = {
            "by_order": dict(zip(orders, by_order, strict=True)),
            "by_length": dict(zip(lengths, by_length, strict=True)),
        }
    axes[0].set(xlabel="Order (6800 samples)", ylabel="RMS error (%)", ylim=(0, 100))
    axes[1].set(xlabel="Samples (order 30)")
    for ax, ticks in zip(axes, (orders, lengths), strict=True):
        ax.set_xticks(ticks, map(str, ticks))
        ax.minorticks_off()
    for ax, name in zip(
        run.figure("weights", "The first five weights at order 30, of the first signal", 2, 2),
        PAPER,
        strict=True,
    ):
        ax.plot(tracks[30][name].coefficients[0, :1360, :5], lw=0.8)
        ax.set(title=name, xlabel="Sample", ylabel="Weight", ylim=(-2, 2.5))
    return results


def divergence(run: Run, people: np.ndarray) -> dict[str, Any]:
    """At the paper's order 96 and 8704 samples, as the signal's size grows."""
    sizes, filters = np.array([1, 2, 3, 4, 5, 7, 10, 14, 20, 50]), papers_filters(run, 96)
    signals = sizes[:, None, None] * people[:, :8704] / run["size"]
    (ax,) = run.figure("divergence", "LMS diverges where NLMS holds (order 96)", 1)
    results: dict[str, Any] = {"signal_sd": sizes}
    for name in ("LMS", "NLMS"):
        errors = je.run(filters[name], signals, store=["errors"]).errors
        each = np.array([list(map(percent, *pair)) for pair in zip(errors, signals, strict=True)])
        results[name], results[f"{name}_by_person"] = each.mean(axis=1), each.T
        ax.loglog(sizes, np.minimum(results[name], 1e4), "o-", label=name)
    ax.set(xlabel="The signal's SD", ylabel="RMS error (%), cut at 10⁴")
    return results


@taking(
    lms_step=Parameter(2e-4, "LMS's μ"),
    nlms_step=Parameter(5e-3, "NLMS's μ"),
    nlms_offset=Parameter(50.0, "what NLMS adds to the power"),
    forgetting=Parameter(0.99, "RLS's λ"),
    initial_covariance=Parameter(50.0, "the Kalman filter's P₀"),
    size=Parameter(5.0, "the signals' SD: the paper gives no unit, and its LMS diverges on µV"),
)
def experiment(run: Run) -> dict[str, Any]:
    if run.data:
        signals = np.array(
            [motor_channel(run.data, each, 3, "Cz")[:LENGTH] for each in run.people(3)]
        )
        source = f"Cz of {', '.join(run.people(3))}"
    else:
        keys = run.keys(4)[: 1 if run.quick and not run.runs else None]
        signals, source = (
            np.asarray(
                jax.vmap(lambda key: je.simulate.sleep_eeg(key, LENGTH / 160, 160))(keys).signal
            ),
            "simulated",
        )
    signals = (
        run["size"]
        * (signals - signals.mean(axis=1, keepdims=True))
        / signals.std(axis=1, keepdims=True)
    )
    parts = {part.__name__: part(run, signals) for part in (table_1, order_and_length, divergence)}
    for figure in run.figures.values():
        figure.suptitle(f"{figure.get_suptitle()} ({source})", fontweight="bold")
    return {"signal": source, **parts}


if __name__ == "__main__":
    main(prediction=experiment)
