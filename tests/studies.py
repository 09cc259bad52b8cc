"""Studies with a known answer: PSGs with spindles, and the results of a batch at rest."""

import copy
import functools

import numpy as np
import pandas as pd
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.io.tsv import write_tsv
from tests.support import eeg, write_edf

CAP = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
CONCEPTS = {"W": "Wake|0", "N2": "Stage 2 sleep|2", "N3": "Stage 3 sleep|3", "REM": "REM sleep|5"}


def background(rng, length, fs, size):
    noise = dsp.lfilter([1], [1, -np.exp(-2 * np.pi / fs)], rng.standard_normal(length))
    return size * noise / noise.std()


def write_psg(folder, stem, stages, density, seed, fs=100, scalp=("C3", "C4")):
    """`stages` has one for each 30 s. Gives the true number of spindles a minute in N2.

    Spindles peak at the crest of a slow wave. The recording's own reference has bursts at 13 Hz too,
    which only re-referencing removes.
    """
    rng, time = np.random.default_rng(seed), np.arange(len(stages) * 30 * fs) / fs

    def bursts(centres):
        wave = np.zeros(len(time))
        for centre in centres:
            near = slice(max(round((centre - 2) * fs), 0), round((centre + 2) * fs))
            lag = time[near] - centre
            wave[near] += 25 * np.exp(-((lag / 0.4) ** 2)) * np.sin(2 * np.pi * 13 * lag)
            wave[near] += 60 * np.exp(-((lag / 0.9) ** 2)) * np.cos(2 * np.pi * 0.8 * lag)
        return wave

    slots = np.arange(2.5, time[-1], 5)
    slots = slots[np.repeat(stages, 6) == "N2"]
    centres = rng.choice(slots, round(density * len(slots) / 12), replace=False)
    shared, spindles = bursts(np.arange(5, time[-1] - 3, 15)), bursts(centres)
    deep = np.repeat(np.array(stages) == "N3", 30 * fs) * 40 * np.sin(2 * np.pi * time)
    signals = {name: background(rng, len(time), fs, 15) + spindles + deep for name in scalp}
    signals |= {name: background(rng, len(time), fs, 4) for name in ("M1", "M2")}
    channels = {f"EEG {name}": (values - shared, fs, "uV") for name, values in signals.items()}
    folder.mkdir(parents=True, exist_ok=True)
    write_edf(
        folder / f"{stem}_eeg.edf", channels | {"EMG Chin": (rng.normal(size=len(time)), fs, "uV")}
    )
    events = "".join(
        f"<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{CONCEPTS[stage]}</EventConcept>"
        f"<Start>{30 * number}</Start><Duration>30</Duration></ScoredEvent>"
        for number, stage in enumerate(stages)
    )
    xml = f"<PSGAnnotation><ScoredEvents>{events}</ScoredEvents></PSGAnnotation>"
    (folder / f"{stem}_stages.xml").write_text(xml)
    return 12 * len(centres) / len(slots)


def write_study(root, densities, stages):
    """Gives each subject's true density."""
    truth = {
        f"{number:02}": write_psg(
            root / f"sub-{number:02}/eeg", f"sub-{number:02}_task-sleep", stages, density, number
        )
        for number, density in enumerate(densities, 1)
    }
    (root / "dataset_description.json").write_text("{}")
    return truth


@functools.cache
def _spectrum():
    return je.analyze(eeg(6, 80), fs=80, process_noise=1e-5, time_step=2)


def resting_study(people, effect=6.0, seed=0):
    """By BIDS name, each channel's and frequency's level in dB. Run 2 has more alpha at P3 to O2."""
    rng, freqs = np.random.default_rng(seed), _spectrum().freqs
    alpha = effect * np.outer(np.arange(10) >= 6, (freqs >= 7) & (freqs <= 13))
    own = rng.normal(0, 2, (people, 1, 1, 1)) + rng.normal(0, 1, (people, 2, 10, 1))
    levels = own + rng.normal(0, 1, (people, 2, 10, len(freqs)))
    return {
        f"sub-{person + 1:02}_task-rest_run-{run + 1}_eeg": levels[person, run] + run * alpha
        for person, run in np.ndindex(people, 2)
    }


def write_batch(out, levels, **changes):
    """As `batch analyze` leaves it, without reports. `changes` gives, by setting, some recordings' values."""
    for name, level in levels.items():
        result = copy.deepcopy(_spectrum())
        result.settings.update(channels=CAP, identity=name)
        result.settings.update({key: own[name] for key, own in changes.items() if name in own})
        names = result.channels
        result.arrays["spectrum"]["power"] = 10 ** (level[..., None] / 10) * np.ones(3, np.float32)
        result.details.update(
            {
                key: each.repeat(10, 0)
                for key, each in result.details.items()
                if each.shape[:1] == (1,)
            }
        )
        course = result.tables["bands"]
        result.tables["bands"] = pd.concat(
            [course.assign(channel=each) for each in names]
        ).sort_values("time", kind="stable")
        for own in (result.settings["model"], result.settings["quality"]):
            own.update(
                {
                    key: dict.fromkeys(names, each["row0"])
                    for key, each in own.items()
                    if isinstance(each, dict)
                }
            )
        del result.tables["summary"]
        result.tables["summary"] = result.create_tidy_summary()
        result.save(out / name, report=False)
    return write_outcomes(out, levels)


def write_outcomes(out, names):
    """Write the batch's summary.tsv, which lists the results in `out`."""
    rows = [(f"study/{name}.edf", name, "done", 1.0, "") for name in names]
    write_tsv(
        pd.DataFrame(rows, columns=["recording", "folder", "status", "seconds", "message"]),
        out / "summary.tsv",
    )
    return out
