"""How often `compare` finds anything in real spectra whose labels were drawn by lot."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.recordings import motor_path, people
from jaxeeg.analysis.comparison.cohort import Cohort, Measure, plan_comparison
from jaxeeg.analysis.comparison.measure import build_comparison_tables
from jaxeeg.analysis.comparison.options import CompareOptions
from jaxeeg.results.result import Profile
from jaxeeg.results.settings import merge_options

_CHANNELS, _BANDS = "Fp1,Fp2,F3,F4,C3,Cz,P3,P4,O1,O2", ("delta", "theta", "alpha", "beta")


def cohort_of(data: Path) -> Cohort:
    """Each half of each resting run stands for a recording."""
    paths = [motor_path(data, person, run) for run in (1, 2) for person in people(data, 2)]
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        results = [
            je.analyze(path, channels=_CHANNELS, start=at, stop=at + 30)
            for path in paths
            for at in (0, 30)
        ]
    values = np.array([each.summary()[list(_BANDS)].T for each in results])
    profiles = [each._compute_profiles()["all"] for each in results]
    profile = Profile(np.array([each.values for each in profiles]), profiles[0].freqs, None)
    cases = pd.DataFrame({"recording": [f"{n:02}" for n in range(len(results))]})
    measures = {name: Measure(name, "µV²", "power") for name in _BANDS}
    first = results[0]
    return Cohort(
        cases, None, first.channels, first.details["positions"], measures, values, profile
    )


def measure(data: Path, studies: int = 400) -> dict[str, Any]:
    cohort, rng, rows = cohort_of(data), np.random.default_rng(0), []
    count = len(cohort.cases)
    for number in range(studies):
        kind, lot = ("paired", "groups", "slope")[number % 3], rng.permutation(count)
        person, label = {
            "paired": (lot // 2, lot % 2),
            "groups": (lot, lot < 8),
            "slope": (lot, rng.integers(18, 80, count)),
        }[kind]
        drawn = cohort._replace(
            cases=cohort.cases.assign(subject=person.astype(str), x=label.astype(str))
        )
        options = merge_options(
            CompareOptions, {"by": "x", "paired": "subject" if kind == "paired" else None}
        )
        tables = build_comparison_tables(drawn, plan_comparison(drawn, options), "x", 200)[0]
        found = {name: bool((tables[name]["p"] < 0.05).any()) for name in ("tests", "clusters")}
        rows.append({"kind": kind, **found, "either": any(found.values())})
    table = pd.DataFrame(rows).set_index("kind")
    return {"all": table.mean().to_dict(), **table.groupby("kind").mean().T.to_dict()}
