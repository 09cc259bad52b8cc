"""`compare` on 100 recordings of 64 channels, beside a script that reads the same results and calls MNE."""

import copy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.benchmark.commands import measured
from experiments.benchmark.engine import Row, compare
from jaxeeg.io.tsv import write_tsv

_SCRIPT = """
import sys, mne, numpy as np, pathlib
files = sorted(pathlib.Path(sys.argv[1]).glob("*/spectrum.npz"))
levels = np.array([10 * np.log10(np.nanmean(np.load(f)["power"], -1))[:, 4::2].T for f in files])
info = mne.create_info(list(np.load(files[0])["channels"]), 1, "eeg").set_montage("biosemi64")
near = mne.stats.combine_adjacency(levels.shape[1], mne.channels.find_ch_adjacency(info, "eeg")[0])
mne.stats.permutation_cluster_1samp_test(levels[1::2] - levels[::2], n_permutations=1000, adjacency=near)
"""


def write_study(folder: Path, count: int) -> None:
    """Copies of one analysed minute, each with gains of its own."""
    rng, names = np.random.default_rng(0), mne.channels.make_standard_montage("biosemi64").ch_names
    signals = 2e-5 * rng.standard_normal((64, 9600))
    result = je.analyze(
        mne.io.RawArray(signals, mne.create_info(names, 160, "eeg"), verbose="error")
    )
    rows = []
    for number in range(count):
        own, name = copy.deepcopy(result), f"sub-{number // 2:03}_run-{number % 2 + 1}_eeg"
        own.power[:] *= rng.lognormal(0, 0.3, (*own.power.shape[:2], 1))
        del own.tables["summary"]
        own.tables["summary"] = own.create_tidy_summary()
        own.save(folder / name, report=False)
        rows.append((f"{name}.edf", name, "done", ""))
    write_tsv(
        pd.DataFrame(rows, columns=["recording", "folder", "status", "message"]),
        folder / "summary.tsv",
    )


def rows(quick: bool) -> Iterator[Row]:
    count = 12 if quick else 100
    with tempfile.TemporaryDirectory() as name:
        write_study(batch := Path(name, "batch"), count)
        flags = "--by", "run", "--paired", "subject", "--out", Path(name, "out")
        ours = measured("-m", "jaxeeg", "compare", batch, *flags)[:2]
        theirs = measured("-c", _SCRIPT, batch)[:2]
    for unit, own, other in zip(("s", "MiB"), ours, theirs, strict=True):
        yield compare(
            f"compare, {count} recordings × 64 channels",
            "MNE's cluster test alone",
            own,
            other,
            unit,
        )
