"""Flags, figures and results.json, for every experiment."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxeeg as je
from experiments.recordings import people
from jaxeeg.errors import InputError, format_flag, use_flag_names
from jaxeeg.results.provenance import get_library_versions
from jaxeeg.results.storage import convert_to_jsonable
from jaxeeg.runtime.context import get_devices

SOURCES = (
    "Without --data, only simulations are run. The public recordings are PhysioNet's EEG Motor "
    "Movement/Imagery set, the DREAMS Sleep Spindles Database and visualEEG's sample; "
    "docs/experiments.md says where they are and how to lay them out."
)
Experiment = Callable[["Run"], dict[str, Any]]


class Parameter(NamedTuple):
    """One of a paper's own. Its flag takes numbers of its default's type."""

    default: float
    text: str


def taking(**parameters: Parameter) -> Callable[[Experiment], Experiment]:
    """An experiment gets a flag for each, and reads its value as `run[name]`."""

    def declare(experiment: Experiment) -> Experiment:
        experiment.__dict__["parameters"] = parameters
        return experiment

    return declare


def parameters_of(experiment: Experiment) -> dict[str, Parameter]:
    return getattr(experiment, "parameters", {})


def standard_error(values: Any) -> Any:
    """Of the mean over the first axis, which is of independent runs or people."""
    values = np.asarray(values, float)
    with np.errstate(all="ignore"):  # of one, or of a filter that has diverged
        return np.sqrt(
            np.sum((values - values.mean(axis=0)) ** 2, axis=0) / len(values) / (len(values) - 1)
        )


def with_errors(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each one's mean over its first axis, and as NAME_se the standard error of that."""
    means = {name: np.mean(each, axis=0) for name, each in values.items()}
    return means | {f"{name}_se": standard_error(each) for name, each in values.items()}


class Run:
    """One experiment's options, and the figures that it makes."""

    def __init__(
        self,
        out: Path,
        data: Path | None = None,
        quick: bool = False,
        runs: int | None = None,
        seed: int = 0,
        device: str | None = None,
        values: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        self.out, self.data, self.quick = out, data, quick
        self.runs, self.seed, self.device, self.values = runs, seed, device, dict(values)
        self.figures: dict[str, Figure] = {}
        self.counts: set[int] = set()

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def keys(self, count: int) -> jax.Array:
        """Keys for Monte Carlo runs: as many as were asked for, or else a fifth of `count` if quick."""
        self.counts.add(count := self.runs or (max(count // 5, 4) if self.quick else count))
        return jax.random.split(jax.random.key(self.seed), count)

    def seeds(self, count: int) -> range:
        """For scenes that NumPy makes. No two values of `seed` share one."""
        self.counts.add(count := self.runs or count)
        return range(first := self.seed * 10**6, first + count)

    def people(self, number: int) -> list[str]:
        """All who have this run of the motor movement set, or if quick the first."""
        assert self.data
        if not (found := people(self.data, number)):
            raise InputError(f"{self.data} has no eegmmidb/S…R{number:02d}.edf")
        return found[: 1 if self.quick else None]

    def figure(self, name: str, title: str, rows: int, columns: int = 1, **sharing: Any) -> Any:
        """The axes of a new figure, flat."""
        figure = self.figures[name] = Figure(
            (11, 0.6 + rows * (2.0 if columns == 1 else 3.0)), layout="constrained"
        )
        figure.suptitle(title, fontweight="bold")
        return np.ravel(figure.subplots(rows, columns, **sharing))

    def finish(self, experiment: Experiment) -> dict[str, Any]:
        self.values = {
            name: self.values.get(name, each.default)
            for name, each in parameters_of(experiment).items()
        }
        with (
            je.using(device=self.device),
            jax.enable_x64(True),
            jax.default_device(device := get_devices()[0] if self.device else None),
        ):
            results = convert_to_jsonable(experiment(self))
        made = {
            "jaxeeg": je.__version__,
            "libraries": get_library_versions(),
            "device": (device or jax.devices()[0]).device_kind,
            "seed": self.seed,
            "runs": sorted(self.counts),
            "quick": self.quick,
            "parameters": self.values,
        }
        self.out.mkdir(parents=True, exist_ok=True)
        for name, figure in self.figures.items():
            for axes in figure.axes:
                if axes.get_legend_handles_labels()[0] and not axes.get_legend():
                    axes.legend(
                        fontsize=8, loc="best" if axes.get_position().width < 0.5 else "upper right"
                    )
            figure.savefig(self.out / f"{name}.png", dpi=110)
        (self.out / "results.json").write_text(
            json.dumps(results | {"made_with": made}, indent=1) + "\n"
        )
        return results


def main(**experiments: Experiment) -> None:
    """With several experiments, each gets a folder of its own in --out, and keeps its own parameters."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public recordings")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="default: results/NAME")
    parser.add_argument(
        "--quick", action="store_true", help="fewer runs and people, and smaller sizes"
    )
    parser.add_argument(
        "--runs", type=int, metavar="N", help="Monte Carlo runs; default: each part's own"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the simulations; default: 0"
    )
    parser.add_argument("--device", help="cpu, gpu or one device such as gpu:1")
    own = parameters_of(*experiments.values()) if len(experiments) == 1 else {}
    for name, (default, text) in own.items():
        parser.add_argument(
            format_flag(name),
            type=type(default),
            default=default,
            metavar="X",
            help=f"{text}; default: {default:g}",
        )
    flags = parser.parse_args()
    if flags.runs is not None and flags.runs < 2:
        parser.error("--runs must be 2 or more, so that errors can be estimated")
    if flags.data is None:
        print(SOURCES)
    elif not flags.data.is_dir():
        parser.error(f"there is no folder {flags.data}")
    for name, experiment in experiments.items():
        out = (
            flags.out
            if flags.out and len(experiments) == 1
            else (flags.out or Path("results")) / name
        )
        start, values = time.perf_counter(), {each: getattr(flags, each) for each in own}
        try:
            with use_flag_names():
                Run(
                    out, flags.data, flags.quick, flags.runs, flags.seed, flags.device, values
                ).finish(experiment)
        except InputError as error:
            parser.exit(2, f"error: {error}\n")
        except FileNotFoundError as error:
            parser.exit(2, f"error: {error}; docs/experiments.md has the layout of --data\n")
        print(f"{name}: {out} ({time.perf_counter() - start:.0f} s)")
