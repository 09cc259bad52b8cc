"""Redraw every picture of the manual, and write its reference from the docstrings."""

import contextlib
import shutil
import tempfile
from pathlib import Path

from experiments.manual.comparison import comparison
from experiments.manual.examples import pictures_of, run_examples
from experiments.manual.reference import reference

DOCS = Path(__file__).resolve().parents[2] / "docs"

if __name__ == "__main__":
    (DOCS / "reference.md").write_text(reference(), encoding="utf-8")
    comparison().savefig(DOCS / "pictures/comparison.png")
    for page in sorted(DOCS.glob("walk-throughs/*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(page)
            for name in pictures_of(page):
                shutil.copy(name, DOCS / "pictures")
