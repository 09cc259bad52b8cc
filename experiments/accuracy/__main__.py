"""Measure every figure of docs/accuracy.md: python -m experiments.accuracy --data FOLDER [PART...]"""

import argparse
import json
from pathlib import Path

from experiments.accuracy import (
    ablation,
    alpha,
    artefacts,
    bands,
    changes,
    comparison,
    contrast,
    coupling,
    erd,
    intervals,
    nulls,
    phase,
    rats,
    rhythms,
    sleep,
    spectrum,
    spindles,
    tracking,
)
from jaxeeg.results.storage import convert_to_jsonable

PARTS = {
    part.__name__.rpartition(".")[2]: part
    for part in (
        bands,
        ablation,
        phase,
        rats,
        rhythms,
        spectrum,
        intervals,
        alpha,
        spindles,
        coupling,
        sleep,
        changes,
        tracking,
        erd,
        contrast,
        comparison,
        nulls,
        artefacts,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public recordings")
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}")
    if not flags.data and flags.parts != ["nulls"]:
        parser.error("--data is required for every part but nulls")
    print(
        json.dumps(
            {
                name: convert_to_jsonable(PARTS[name].measure(flags.data))
                for name in flags.parts or PARTS
            },
            indent=1,
        )
    )
