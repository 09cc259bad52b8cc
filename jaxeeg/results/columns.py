"""BIDS descriptions of the columns of result tables, for the JSON sidecar file of each table."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxeeg.io.annotations.stages import STAGES

# By "column", "analysis.column" or "analysis.table.column"; the most specific key applies. BAND stands for
# any band's name. After the text comes the unit, where u is the signal's.
_COLUMNS = {
    "recording": "The recording",
    "subject": "The person",
    "channel": "The channel, spelt as in the file",
    "channel_status": "good, bad or interpolated",
    "stage": "The sleep stage; all is all the time in use",
    "condition": "The kind of event",
    "trial_type": "The kind of event",
    "band": "The frequency band, whose edges are in settings.json",
    "epoch": "The trial's number, from 0",
    "onset": "Start, from the start of the file | s",
    "duration": "Length | s",
    "time": "From the start of the file, or for trials from the event | s",
    "start": "First time, from the event | s",
    "stop": "Last time, from the event | s",
    "reason": "Why it is left out",
    "kind": "blink or muscle",
    "minutes": "Good time | min",
    "seconds": "Total length | s",
    "bad_percent": "Share of the time that is bad | %",
    "count": "Number of events",
    "trials": "Number of trials used",
    "trial": "The trial's number in the recording, from 1",
    "frequency": "Frequency of the peak | Hz",
    "bandwidth": "Width at half height | Hz",
    "power": "Mean power | u²",
    "amplitude": "Peak of the envelope, which is half the peak-to-peak size | u",
    "confidence": "The detector's highest score",
    "percent": "Share of the good time | %",
    "mean_duration": "Mean length of an event | s",
    "p": "p-value, corrected for all that was tested in this table",
    "low": "Lower end of the 95% interval",
    "high": "Upper end of the 95% interval",
    "exponent": "The background falls as frequency to minus this power",
    "offset": "The nearest power law's density at 1 Hz | log10(u²/Hz)",
    "fmin": "Lowest frequency | Hz",
    "fmax": "Highest frequency | Hz",
    "measure": "What was measured",
    "time_resolution": "How far the filter averages in time | s",
    "precision": "Share of the detected events that match a marked one",
    "recall": "Share of the marked events that match a detected one",
    "f1": "Harmonic mean of precision and recall",
    "true_positives": "Events that match",
    "false_positives": "Events that were only detected",
    "false_negatives": "Events that were only marked",
    "detector": "The detector that was scored",
    "threshold": "The score from which there is a detection",
    "hit_rate": "Share of the movements that were detected",
    "false_alarms": "Detections with no movement | 1/min",
    "latency": "Median time from a movement's onset to its detection | s",
    "BAND": "Power in the band | u²",
    "alpha_peak": "The highest local maximum in the alpha band | Hz",
    "tune.process_noise": "Variance of a coefficient's step",
    "tune.forgetting": "The forgetting factor",
    "tune.step_size": "The step size",
    "tune.optimum": "The value with the least prediction error",
    "erd.BAND": "Mean change of the band's power from baseline | %",
    "erd.percent": "Change of power from baseline | %",
    "erd.low": "Lower end of the 95% bootstrap interval | %",
    "erd.high": "Upper end of the 95% bootstrap interval | %",
    "erd.used": "Trials that were used",
    "erd.dropped": "Trials that touch a bad stretch or an end",
    "erd.difference": "The first condition's change less the second's | dB",
    "erd.baseline": "Mean power in the trial's baseline | u²",
    "erd.power": "Mean power over the span that the summary is of | u²",
    "erd.change": "That power over the trial's own baseline | dB",
    "cluster": "The cluster's number, from the least likely by chance",
    "connectivity.BAND": "Mean outflow in the band, by directed coherence",
    "connectivity.source": "The driving channel",
    "connectivity.target": "The driven channel",
    "connectivity.strength": "Mean of the chosen measure, from 0 to 1",
    "connectivity.difference": "The first condition's strength less the second's",
    "connectivity.p_granger": "Corrected p that the source's past does not help to predict the target",
    "connectivity.p_reversal": "Corrected p that the link is as strong with time reversed",
    "connectivity.links_out": "Real links from the channel",
    "connectivity.links_in": "Real links to the channel",
    "rhythms.prominence": "Height over the background | dB",
    "aperiodic.BAND": "Power above the background in the band | u²",
    "aperiodic.offset": "log10 of the power law's numerator: without a knee, its density at 1 Hz | log10(u²/Hz)",
    "aperiodic.noise_floor": "Density of the white noise under the power law; 0 if none was found | u²/Hz",
    "aperiodic.knee": "Frequency below which the background levels off | Hz",
    "aperiodic.bandwidth": "Twice the Gaussian's standard deviation | Hz",
    "aperiodic.height": "Height over the background | log10",
    "aperiodic.evidence": "Log-likelihood ratio for the peak | nat",
    "aperiodic.exponent_sd": "The exponent's standard deviation over time",
    "aperiodic.peaks": "Number of peaks",
    "aperiodic.fit_error": "The model's distance from the mean spectrum | log10",
    "aperiodic.mean": "Mean over trials, in the measure's unit",
    "aperiodic.change": "That mean less the baseline's",
    "alpha.share": "Alpha's share of the 4–25 Hz power",
    "waves.frequency": "The band-pass filter's centre | Hz",
    "waves.whiteness": "How much like noise the signal is",
    "spindles.speed": "slow or fast",
    "peak": "Time of the envelope's peak, from the start of the file | s",
    "slow_phase": "The slow oscillation's phase at the peak; 0 is its crest | rad",
    "density": "Events in a minute of good time | 1/min",
    "mean_interval": "Mean time from one onset to the next | s",
    "mean_frequency": "Mean frequency | Hz",
    "mean_amplitude": "Mean peak of the envelope | u",
    "mean_slow_phase": "Circular mean of the slow phases, where coupling_p < 0.05 | rad",
    "coupling_strength": "Length of the phases' mean vector, from 0 to 1",
    "coupling_p": "Uncorrected p of that length, against random shifts",
    "review": "accepted, moved, added or unreviewed",
    "round": "The review's number, from 1",
    "action": "accepted, rejected, moved or added",
    "new_onset": "Where it was put, from the start of the file | s",
    "new_duration": "The length that it was given | s",
    "hypnogram.confidence": "The classifier's probability of that stage",
    "time_in_bed": "From the first scored epoch to the end of the last | min",
    "sleep_period": "From the first sleep to the end of the last | min",
    "total_sleep": "Time in any stage of sleep | min",
    "efficiency": "Total sleep over time in bed | %",
    "sleep_latency": "Time to the first sleep | min",
    "rem_latency": "Time from the first sleep to the first REM | min",
    "waso": "Wake from sleep onset to the end of the last sleep | min",
    "waso_aasm": "Wake from sleep onset to the end of the time in bed, as the AASM defines it | min",
    "unscored_minutes": "Time in bed that has no stage | min",
    "awakenings": "Changes from sleep to wake within the sleep period",
    **{f"{stage}_minutes": f"Time in {stage} | min" for stage in STAGES},
    **{f"{stage}_percent": f"Share of {stage} in total sleep | %" for stage in STAGES[1:]},
    "slow waves.trough": "Time of the lowest point, from the start of the file | s",
    "slow waves.crest": "Time of the highest point, from the start of the file | s",
    "slow waves.amplitude": "From trough to crest, after the band-pass | u",
    "slow waves.depth": "How far the trough lies below zero | u",
    "slow waves.slope": "From the trough up to zero | u/s",
    "slow waves.frequency": "One over the duration | Hz",
    "slow waves.mean_amplitude": "Mean size from trough to crest | u",
    "slow waves.mean_depth": "Mean depth of the troughs | u",
    "slow waves.mean_slope": "Mean slope from the trough up to zero | u/s",
    "slow waves.spindles": "Number of spindles",
    "slow waves.coupled_percent": "Share of the spindles that peak inside a wave | %",
    "slow waves.wave": "The trough of the wave that it peaks in | s",
    "slow waves.spindles.amplitude": "Peak of the envelope | u",
    "slow waves.spindles.frequency": "The spindle's frequency | Hz",
    "slow waves.coupling.count": "Number of spindles that peak inside a wave",
    "score": "Misfit of the model, over that of chance | dB",
    "channels": "All that depart, the most first",
    "changes.frequency": "Where the power differs most from the model's | Hz",
    "changes.change": "The power there over the model's | dB",
    "changes.deviation": "How many of its usual deviations the score is up; or the highest channel's, over 1.6",
    "changes.suppression": "Share of the good time that is suppressed; in the course, of the minute around | %",
    "evidence": "Likelihood ratio for the change, over that of chance",
    "predict.predictor": "The filter or baseline",
    "predict.horizon": "How far ahead | samples",
    "predict.rms": "RMS error on the held-out part | u",
    "predict.percent": "That error over the signal's RMS | %",
    "predict.field": "The parameter that was tuned",
    "predict.value": "Its value",
    **{f"track.{axis}": "Estimated position, in the motion file's unit" for axis in "xyz"},
    "track.alpha": "Weight of the fast model, or the probability of movement",
    "track.method": "The filter",
    "track.prediction_rms": "RMS error of its prediction of the next position, in the motion file's unit",
    "stream.phase": "Phase; 0 is the crest | rad",
    "stream.uncertainty": "Half the width of the phase's 90% interval | rad",
    "stream.known": "When the record could be known | s",
    "stream.target_time": "When the target phase is expected | s",
    "stream.calibrated": "Whether the model had been fitted",
    "diagnosis.series": "The observed series",
    "diagnosis.test": "What is tested of its prediction errors",
    "diagnosis.statistic": "The test's statistic",
    "diagnosis.p_value": "Its uncorrected p",
    "comparison.effect": "The first level less the second, or the slope; in the "
    "column unit, and for maps and spectra in dB",
    "comparison.unit": "Of the effect and its interval",
    "comparison.size": "Cohen's dz if paired, Hedges' g between groups, and Pearson's r for a slope",
    "comparison.t": "The t statistic; for a slope, with its HC3 standard error",
    "comparison.df": "Its degrees of freedom",
    "comparison.p_uncorrected": "p of that t alone, from the t distribution",
    "comparison.clusters.p_uncorrected": "p within its own family: the measures' channels, or the spectra or maps",
    "comparison.n": "People with a value",
    "comparison.stratum": "The stage, kind of event or the like",
    "comparison.level": "The value of the column that was compared by",
    "comparison.value": "The person's mean, as it was tested: power is in dB",
    "comparison.channels": "The cluster's channels, from the largest summed t",
    "comparison.mass": "The cluster's summed t",
}
# For a column named as another plus a suffix. If no unit is given here, it has the other's.
_SUFFIX_DESCRIPTIONS = {
    "_low": "Lower end of the {interval} interval of {}",
    "_high": "Upper end of the {interval} interval of {}",
    "_error": "Standard error of {}",
    "_db": "Power in {} over the background's | dB",
}


def get_column_metadata(settings: Mapping[str, Any], table: str, column: str) -> dict[str, str]:
    """Return a column's "Description" and any "Units", or an empty dict for a column that jaxeeg does not define."""
    if not (analysis := settings.get("analysis")):
        return {}
    name = "BAND" if column in (settings.get("bands") or ()) else column
    keys = (
        f"{analysis}.{table}.{name}",
        f"{table}.{name}" * (table == "hypnogram"),
        f"{analysis}.{name}",
        name,
    )
    text, stem_metadata = next((_COLUMNS[key] for key in keys if key in _COLUMNS), ""), {}
    for suffix, pattern in _SUFFIX_DESCRIPTIONS.items():
        stem = column.removesuffix(suffix)
        if (
            not text
            and stem != column
            and (stem_metadata := get_column_metadata(settings, table, stem))
        ):
            text = pattern.format(stem, interval="95%" if analysis == "erd" else "90%")
    description, _, unit = text.rpartition(" | ") if " | " in text else (text, "", "")
    signal_unit = settings.get("unit", "a.u.")
    unit = (
        unit.replace("u", signal_unit)
        if unit in ("u", "u/s")
        else unit.replace("u²", format_squared_unit(signal_unit)) or stem_metadata.get("Units", "")
    )
    return {
        key: value for key, value in {"Description": description, "Units": unit}.items() if value
    }


def describe_columns(
    settings: Mapping[str, Any], table: str, columns: Iterable[object]
) -> dict[str, dict[str, str]]:
    """Return the metadata of each column by name, with a default description for unknown columns."""
    default_metadata = {"Description": "As it was given"}
    return {
        str(name): get_column_metadata(settings, table, str(name)) or default_metadata
        for name in columns
    }


def format_squared_unit(unit: str) -> str:
    return f"({unit})²" if "/" in unit else f"{unit}²"
