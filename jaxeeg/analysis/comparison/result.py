"""The result of `compare`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.comparison.inference import PERMUTATION_COUNT
from jaxeeg.analysis.comparison.options import CompareOptions
from jaxeeg.analysis.conditions import ALPHA
from jaxeeg.analysis.resampling import DesignKind
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.options import Span
from jaxeeg.results.methods import Methods, escape_markdown, format_names
from jaxeeg.results.result import Details, Result, StoredSettings

EFFECT_SIZE_NAMES = {"paired": "Cohen's dz", "groups": "Hedges' g", "slope": "Pearson's r"}
_TEST_NAMES = {
    "paired": "paired t-tests",
    "groups": "Welch's t-tests",
    "slope": "t-tests of the regression slope",
}


class ComparisonSettings(StoredSettings, total=False):
    options: CompareOptions
    of: str  # the analysis that the batch ran
    by: str
    kind: DesignKind
    levels: list[str]
    people: list[int]  # in each group, or in all
    recordings: int
    stratum: str | None  # what the column `stratum` holds
    strata: list[str]
    measures: dict[str, list[str]]  # each one's label, stored unit and scale
    least_p: float
    fit_range: Span | None  # of aperiodic fits, in Hz
    null_distributions: int  # of which p is the largest
    each: dict[str, Any]  # the `Methods` of a typical recording


class ComparisonDetails(Details, total=False):
    positions: np.ndarray
    # Of spectra or event-related maps, in dB. Each is (strata, freqs, any times, channels).
    effects: np.ndarray
    averages: np.ndarray  # with a first axis of levels
    margins: np.ndarray  # half the width of the averages' 95% intervals
    chances: np.ndarray  # the p of each cell's cluster, from the event on
    freqs: np.ndarray
    times: np.ndarray


class Comparison(Result):
    """Tests over the people of a batch."""

    analysis = "comparison"
    settings: ComparisonSettings
    details: ComparisonDetails
    _SAVES_FIGURES = True

    @property
    def tests(self) -> pd.DataFrame:
        """By measure and channel: the effect, its 95% interval, and `p` corrected for all rows."""
        return self.tables["tests"]

    @property
    def clusters(self) -> pd.DataFrame:
        """A row for each cluster of channels, or of a spectrum's or map's cells, the least likely by chance first."""
        if "clusters" not in self.tables:
            raise InputError(
                f"no cluster test was made, as {format_option_name('permutations')} was 0"
            )
        return self.tables["clusters"]

    @property
    def people(self) -> pd.DataFrame:
        """Each person's `value`, as it was tested, by `level`, measure and channel."""
        return self.tables["people"]

    @property
    def excluded(self) -> pd.DataFrame:
        """Each recording that was left out, and the reason."""
        return self.tables["excluded"]

    def summary(self) -> pd.DataFrame:
        """Each measure's clearest test, the clearest of all first."""
        keys = [name for name in ("measure", "stratum") if name in self.tests]
        return self._rank_tests().dropna(subset="p").drop_duplicates(keys).reset_index(drop=True)

    def _rank_tests(self) -> pd.DataFrame:
        """Return the tests sorted by p, then by the interval's distance from 0, or by effect size if units differ."""
        tests = self.tests
        distance_from_zero = np.maximum(tests["low"], -tests["high"])
        return tests.iloc[
            np.lexsort(
                (
                    -(distance_from_zero if tests["unit"].nunique() == 1 else tests["size"].abs()),
                    tests["p"],
                )
            )
        ]

    def question(self) -> str:
        """What the effect is, in words."""
        by, levels = self.settings["by"], self.settings["levels"]
        return f"{by} ({levels[0]} minus {levels[1]})" if levels else f"slope against {by}"

    def untestable(self) -> str | None:
        """Why no effect could have been found, if none could."""
        if (min_p := self.settings["least_p"]) < ALPHA:
            return None
        return (
            f"too few people for any p to reach {ALPHA}: with {self._format_sample_size()}, it cannot "
            f"fall below {min_p:.3g}, however large the effect"
        )

    def _format_sample_size(self) -> str:
        counts = " against ".join(map(str, self.settings["people"]))
        return f"{counts} {'pairs' if self.settings['kind'] == 'paired' else 'people'}"

    def describe(self) -> str:
        top, tests, question = self.summary().iloc[0], self.tests["p"].dropna(), self.question()
        exclusion_text = f", with {len(self.excluded)} more left out" * bool(len(self.excluded))
        stratum_text = f" in {top['stratum']}" if "stratum" in top else ""
        verdict = f"{(tests < ALPHA).sum()} of {format_count(len(tests), 'test')} with p < {ALPHA}"
        if (
            "clusters" in self.tables
            and self.settings["least_p"] * (1 + ("freqs" in self.details)) >= ALPHA
        ):
            verdict += ". There are too few people for any cluster to reach that"
        elif "clusters" in self.tables:
            verdict += f", and {format_count((self.clusters['p'] < ALPHA).sum(), 'cluster')}"
        if warning := self.untestable():
            verdict = f"There are {warning}"
        return (
            f"{question[:1].upper()}{question[1:]}: {self._format_sample_size()}, from "
            f"{format_count(self.settings['recordings'], 'recording')}{exclusion_text}.\n"
            f"Clearest: {top['measure']} at {top['channel']}{stratum_text}, {f'{top.effect:+.3g} {top.unit}'.strip()} "
            f"(95% interval {top['low']:+.3g} to {top['high']:+.3g}), {EFFECT_SIZE_NAMES[self.settings['kind']]} "
            f"{top['size']:.2f}, corrected p = {top['p']:.3g}.\n{verdict}."
        )

    def _create_methods(self) -> Methods:
        settings, recording_methods = self.settings, Methods(**self.settings["each"])
        measures, kind = settings["measures"], settings["kind"]
        fit_range = settings.get("fit_range")
        decibel_measures = [name for name, (*_, scale) in measures.items() if scale]
        strata_text = f", separately for each {settings['stratum']}" * bool(settings["stratum"])
        if isinstance(where := settings["options"]["where"], dict):
            where = ", ".join(f"{name}={value}" for name, value in where.items())
        text = [
            f"We tested the {'effect of ' * (kind != 'slope')}{escape_markdown(self.question())} "
            f"in {self._format_sample_size()} "
            f"({format_count(settings['recordings'], 'recording')}{f', with {escape_markdown(where)}' * bool(where)}), "
            "by two-sided "
            f"{_TEST_NAMES[kind]} of {format_names(measures)} "
            f"at {format_count(len(self.channels), 'channel')}{strata_text}.",
            "The fits covered {:.3g} to {:.3g} Hz.".format(*fit_range) if fit_range else "",
            f"Power ({format_names(decibel_measures)}) was converted to dB first."
            * bool(decibel_measures),
            "The person was the unit: a person's repeated recordings were "
            "averaged, and bad channels were treated as missing.",
            f"p was corrected for all {self.tests['p'].count()} tests by single-step permutation of the smallest p "
            f"[Westfall and Young], with all permutations or else {PERMUTATION_COUNT:,} random ones. "
            f"Intervals are 95% and uncorrected, and the effect size is {EFFECT_SIZE_NAMES[kind]}.",
        ]
        if "clusters" in self.tables:
            profile_name = "event-related maps" if "times" in self.details else "spectra"
            profile_text = f", and over {profile_name}, with p doubled for the two" * (
                "freqs" in self.details
            )
            text.append(
                "Cluster permutation tests [Maris and Oostenveld] were run "
                f"over neighbouring channels{profile_text}: "
                f"cells with p < {ALPHA} formed a cluster, whose summed t was compared with the largest in up to "
                f"{settings['options']['permutations']:,} permutations."
            )
        if settings.get("null_distributions", 1) > 1:
            text.append(
                "To allow for unequal variances, each corrected p was the largest of three: from permuted "
                "labels, from permuted labels with the residuals rescaled to the standard deviation at "
                "their new label, and from a wild bootstrap."
                + " The slopes' intervals used HC3 standard errors."
                * (kind == "slope")
            )
        if warning := self.untestable():
            text.append(f"There were {warning}.")
        exclusions = [
            f"{escape_markdown(name)} was left out, as {escape_markdown(reason)}."
            for name, reason in self.excluded.to_numpy()
        ]
        exclusions += [
            f"Note: {escape_markdown(warning)}."
            for warning in settings["warnings"]
            if warning not in (self.untestable(), *self._get_exclusion_warnings())
        ]
        return Methods(
            [*recording_methods.paragraphs, " ".join(filter(None, text))],
            [*exclusions, *recording_methods.exclusions],
            recording_methods.versions,
        )

    def _get_exclusion_warnings(self) -> list[str]:
        return [
            message for message in self.settings["warnings"] if message.startswith("left out: ")
        ]
