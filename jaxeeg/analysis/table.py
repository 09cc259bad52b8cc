"""The registry of analyses, in the order of `--help`. Commands, batches, report pages and loading derive from it.

Functions and results are given by name, so that `--help` imports neither JAX nor MNE.
"""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxeeg.analysis.alpha.options import AlphaKeywords
from jaxeeg.analysis.aperiodic.options import AperiodicKeywords
from jaxeeg.analysis.changes.options import ChangeKeywords
from jaxeeg.analysis.connectivity.options import ConnectivityKeywords
from jaxeeg.analysis.custom.options import CustomOptions, DetectKeywords
from jaxeeg.analysis.erd.options import ERDKeywords
from jaxeeg.analysis.prediction.options import PredictKeywords
from jaxeeg.analysis.readiness.options import ReadinessOptions
from jaxeeg.analysis.rhythms.options import RhythmKeywords
from jaxeeg.analysis.scoring.options import ScoreKeywords
from jaxeeg.analysis.slow_waves.options import SlowWaveKeywords
from jaxeeg.analysis.spectrum.options import AnalyzeKeywords, TuneKeywords
from jaxeeg.analysis.spindles.options import SpindleKeywords, TrainKeywords
from jaxeeg.analysis.tracking.options import TrackKeywords
from jaxeeg.analysis.waves.options import WavesKeywords
from jaxeeg.io.options import Marked

if TYPE_CHECKING:
    from jaxeeg.results.result import Result


class Argument(NamedTuple):
    text: str
    metavar: str
    several: bool = False


RECORDING, RECORDINGS = (
    Argument("The recording.", "FILE"),
    Argument("The recordings.", "FILE...", True),
)


class Analysis(NamedTuple):
    command: str
    summary: str
    function: str  # as module:name, below `analysis`
    options: tuple[type, ...]
    results: dict[str, str]  # the name under which each is stored: its module in `report.pages`
    argument: Argument | None = RECORDING  # None if the command defines its own arguments

    def resolve(self) -> Callable[..., "Result"]:
        """Import and return the analysis's function."""
        return pkgutil.resolve_name(f"{__package__}.{self.function}")


ANALYSES = (
    Analysis(
        "analyze",
        "The self-tuned time-varying spectrum: spectrum.npz and bands.tsv.",
        "spectrum.analyze:analyze",
        (AnalyzeKeywords,),
        {"spectrum": "spectrum"},
    ),
    Analysis(
        "tune",
        "Tune on one or more recordings, for reuse through `analyze --settings`.",
        "spectrum.tuning:tune_recordings",
        (TuneKeywords,),
        {"tune": "spectrum"},
        RECORDINGS,
    ),
    Analysis(
        "erd",
        "Event-related change in band power (ERD/ERS): erd.tsv.",
        "erd.measure:erd",
        (Marked, ERDKeywords),
        {"erd": "erd"},
    ),
    Analysis(
        "connectivity",
        "Directed links between channels over time and frequency: links.tsv and connectivity.npz.",
        "connectivity.estimate:connectivity",
        (Marked, ConnectivityKeywords),
        {"connectivity": "connectivity"},
    ),
    Analysis(
        "rhythms",
        "Each channel's oscillators, with amplitude and phase over time: rhythms.tsv.",
        "rhythms.find:rhythms",
        (RhythmKeywords,),
        {"rhythms": "rhythms"},
    ),
    Analysis(
        "aperiodic",
        "The 1/f background and its peaks over time: summary.tsv, course.tsv and peaks.tsv.",
        "aperiodic.estimate:aperiodic",
        (Marked, AperiodicKeywords),
        {"aperiodic": "aperiodic"},
    ),
    Analysis(
        "alpha",
        "Episodes of the alpha rhythm: events.tsv.",
        "alpha.detect:detect_alpha",
        (AlphaKeywords,),
        {"alpha": "alpha"},
    ),
    Analysis(
        "waves",
        "The dominant wave over time, delta to gamma or noise: events.tsv.",
        "waves.detect:detect_waves",
        (WavesKeywords,),
        {"waves": "waves"},
    ),
    Analysis(
        "spindles",
        "Sleep spindles: events.tsv and summary.tsv.",
        "spindles.detect:detect_spindles",
        (SpindleKeywords,),
        {"spindles": "spindles"},
    ),
    Analysis(
        "slow-waves",
        "Sleep's slow waves, and the spindles on them: events.tsv and summary.tsv.",
        "slow_waves.detect:detect_slow_waves",
        (SlowWaveKeywords,),
        {"slow waves": "slow_waves"},
    ),
    Analysis(
        "changes",
        "Where the signal stops fitting its own model: events.tsv, changes.tsv and course.tsv.",
        "changes.detect:detect_changes",
        (ChangeKeywords,),
        {"changes": "changes"},
    ),
    Analysis(
        "train",
        "Fit a detector of spindles, any rhythm or readiness to marked events, for use through --settings.",
        "training:train",
        (ReadinessOptions, CustomOptions, TrainKeywords),
        {
            "spindle detector": "bursts",
            "custom detector": "bursts",
            "readiness detector": "readiness",
        },
        None,
    ),
    Analysis(
        "detect",
        "The events of a custom detector from `train`, given as --settings: events.tsv and summary.tsv.",
        "custom.detect:detect_events",
        (DetectKeywords,),
        {"bursts": "bursts"},
    ),
    Analysis(
        "score",
        "Precision, recall and F1 of one event file against another. With --out: score.json.",
        "scoring.score:score_events",
        (ScoreKeywords,),
        {"score": "scoring"},
        None,
    ),
    Analysis(
        "predict",
        "Compare LMS, NLMS, RLS and Kalman prediction with two baselines: errors.tsv.",
        "prediction.compare:predict",
        (PredictKeywords,),
        {"predict": "prediction"},
    ),
    Analysis(
        "track",
        "Track a hand's path, informed by EEG or a cue: track.tsv.",
        "tracking.track:track",
        (TrackKeywords,),
        {"track": "tracking"},
        Argument("A table of time (s), x, y, z.", "MOTION"),
    ),
)

# By the name under which a result is stored. The last three are not analyses of a recording.
PAGES = {name: page for analysis in ANALYSES for name, page in analysis.results.items()} | {
    "stream": "stream",
    "diagnosis": "diagnosis",
    "comparison": "comparison",
}
