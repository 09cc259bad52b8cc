"""Refit the spindle detector that jaxeeg ships: python -m experiments.refit_spindles DATA"""

import json
import sys
from pathlib import Path

from experiments.accuracy.spindles import HUMAN, examples
from jaxeeg.analysis.detection.fit import fit_detector
from jaxeeg.results.storage import FORMAT_VERSION

TARGET = Path(__file__).parents[1] / "jaxeeg/analysis/spindles/default.json"


def main(data: Path) -> None:
    everyone = examples(data)
    detector, _ = fit_detector(list(everyone.values()), HUMAN)
    content = {
        "format_version": FORMAT_VERSION,
        "credit": (
            f"Fitted to excerpts {', '.join(map(str, everyone))} of the DREAMS Sleep Spindles Database "
            "(S. Devuyst et al., University of Mons), against the marks of its two experts."
        ),
        "detector": {
            "process_noise": float(f"{detector.process_noise:.4g}"),
            "weights": detector.weights.round(4).tolist(),
            "threshold": detector.threshold,
        },
    }
    TARGET.write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
