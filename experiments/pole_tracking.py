"""Patomäki et al.: spindle detection by tracking one pole of an ARMA(4,2) model."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxeeg as je
from experiments.accuracy.spindles import TrainingSpans, training_spans
from experiments.benchmark.engine import per_sample
from experiments.harness import Parameter, Run, main, taking, with_errors
from experiments.recordings import dreams
from jaxeeg.preprocessing.intervals import find_runs, get_event_intervals

RAT_FS = 100.0
_SPANS = TrainingSpans(background=(0, 4), spindle=(4, 7))
_LEAD = 9  # seconds before each run, which hold those


def papers_rls(run: Run) -> Any:
    return je.RLS((run["order"], run["ma_order"]), run["forgetting"])


def both_figures(run: Run, name: str, title: str, found: Any, shown: tuple[float, float]) -> None:
    """The paper's Fig. 1 and Fig. 2, from a result of the `pole` method."""
    details, fs = found.details, found.settings["model_rate"]
    signal, options = details["trace"][0], found.settings["options"]
    time = np.arange(len(signal)) / fs
    part = (time >= shown[0]) & (time < shown[1])
    axes = run.figure(f"{name}_classification", title, 3, sharex=True)
    axes[0].plot(time[part], signal[part], "k", lw=0.5)
    for label, colour in (("spindle", "C3"), ("background", "C0")):
        axes[0].axvspan(*options[label], color=colour, alpha=0.2, label=f"{label} training span")
    axes[1].plot(time[part], details["score"][0][part], lw=0.8, label="score")
    axes[1].plot(time[part], details["score"][0][part] > run["threshold"], "k", lw=1, label="class")
    coefficients = je.run(papers_rls(run), signal / np.nanmean(np.abs(signal))).coefficients
    names = [
        f"{letter}{n + 1}"
        for letter, count in (("a", run["order"]), ("b", run["ma_order"]))
        for n in range(count)
    ]
    axes[2].plot(time[part], coefficients[part], lw=0.6, label=names)
    for ax, label in zip(axes, ("µV", "Class", "Coefficient"), strict=True):
        ax.set(ylabel=label, xlim=shown)
    axes[2].set(xlabel="Time (s)", ylim=(-3, 3))

    (ax,) = run.figure(f"{name}_poles", f"{title}: the pole on the training spans", 1)
    run.figures[f"{name}_poles"].set_size_inches(8, 4.8)
    for poles, label, colour in zip(
        details["poles"][0], ("spindle", "background"), ("C3", "C0"), strict=True
    ):
        ax.plot(poles.real, poles.imag, ".", ms=3, color=colour, label=label)
    a, b, c = found.settings["boundaries"][found.channels[0]]
    ax.axline((-c * a, -c * b), (-c * a - b, -c * b + a), color="k", ls="--", label="boundary")
    ax.plot(np.cos(angles := np.linspace(0, np.pi)), np.sin(angles), "0.6", lw=0.8)
    ax.set(
        xlabel="Real part", ylabel="Imaginary part", aspect="equal", xlim=(-1.1, 1.1), ylim=(0, 1.1)
    )


def _with_spans(signal: np.ndarray, active: np.ndarray) -> np.ndarray:
    """With a copy of its first background and bursts before it, so that all runs train on the same seconds."""
    quiet, bursts = signal[~active], signal[active]
    (_, start), (_, stop) = (
        np.multiply(_SPANS[name], RAT_FS).astype(int) for name in ("background", "spindle")
    )
    return np.r_[
        quiet[:start], bursts[: stop - start], quiet[start:][: round(_LEAD * RAT_FS) - stop], signal
    ]


def simulated_rat(run: Run) -> dict[str, Any]:
    """The runs are the channels of one recording. Each is scored from its third burst on, which is in no span."""
    signals, labels = map(
        np.asarray, jax.vmap(lambda key: je.simulate.rat_eeg(key, 120, RAT_FS))(run.keys(20))
    )
    padded = np.array(list(map(_with_spans, signals, labels)))
    found = je.detect_spindles(
        padded, fs=RAT_FS, method="pole", preset="rat", threshold=run["threshold"], **_SPANS
    )
    rows, skipped = [], round(24 * RAT_FS)
    for name, active, score in zip(found.channels, labels, found.details["score"], strict=True):
        right = ((score[-len(active) :] > run["threshold"]) == active)[skipped:].mean()
        own = found.table[
            (found.table["channel"] == name) & (found.table["onset"] >= _LEAD + skipped / RAT_FS)
        ]
        both = get_event_intervals(own), find_runs(active[skipped:]) / RAT_FS
        rows.append(
            [
                right,
                *(
                    x
                    for each in both
                    for x in (len(each), np.diff(each).mean(), np.diff(each[:, 0]).mean())
                ),
            ]
        )
    both_figures(run, "rat", "Simulated rat EEG", found, (0, 48))
    names = "samples_right count mean_duration mean_interval true_count true_duration true_interval"
    return with_errors(dict(zip(names.split(), np.transpose(rows), strict=True))) | {
        "newton": newton(run, signals)
    }


def newton(run: Run, signals: np.ndarray) -> dict[str, Any]:
    """One Newton step a sample against the companion matrix's eigenvalues."""
    order = papers_rls(run).order
    coefficients = je.run(papers_rls(run), signals / 50).coefficients
    tracker, exact = (
        je.PoleTracker(order, 8 / RAT_FS),
        jax.jit(lambda theta: je.poles(theta, order)),
    )
    errors = np.abs(je.run(tracker, coefficients).poles[..., None] - exact(coefficients)).min(
        axis=-1
    )[:, 100:]
    (ax,) = run.figure(
        "newton", "Distance from the tracked pole to the nearest exact root (simulated rat)", 1
    )
    ax.hist(np.maximum(errors.ravel(), 1e-8), np.geomspace(1e-8, 1, 60))
    ax.set(xscale="log", xlabel="Distance", ylabel="Samples")
    one = coefficients[0]
    return {
        "median_error": np.median(errors),
        **with_errors({"share_within_0.02": np.mean(errors < 0.02, axis=1)}),
        "newton_ns": per_sample(lambda: je.run(tracker, one), len(one)),
        "exact_ns": per_sample(lambda: exact(one), len(one)),
    }


def human(run: Run, data: Path) -> dict[str, Any]:
    """By DREAMS excerpt. The figures are of the last."""
    results = {}
    for number, excerpt in list(dreams(data).items())[: 1 if run.quick else None]:
        spans = training_spans(excerpt)
        found = je.detect_spindles(
            excerpt.path, fs=excerpt.fs, method="pole", threshold=run["threshold"], **spans
        )
        times = np.ravel([spans["spindle"], spans["background"]])
        score = je.score_events(
            found, *excerpt.scorings, start=times.max(), stop=excerpt.stop
        ).measures
        results[str(number)] = (
            score | found.summary().iloc[0][["count", "density", "mean_duration"]].to_dict()
        )
    both_figures(
        run,
        "human",
        f"Human sleep (DREAMS excerpt {number})",
        found,
        (times.min() - 5, times.max() + 15),
    )
    return results


@taking(
    order=Parameter(4, "the AR order in the test of Newton's step"),
    ma_order=Parameter(2, "the MA order there"),
    forgetting=Parameter(0.97, "RLS's λ there"),
    threshold=Parameter(0.5, "the score that parts the classes"),
)
def experiment(run: Run) -> dict[str, Any]:
    return {"rat": simulated_rat(run)} | ({"human": human(run, run.data)} if run.data else {})


if __name__ == "__main__":
    main(pole_tracking=experiment)
