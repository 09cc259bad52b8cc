"""Classification of channels by name, and matching of a user's spelling to a channel."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.units import get_microvolts_per_unit

_SITE = r"(fp|af|f|fc|ft|c|t|cp|tp|p|po|o|i|n|a|aff|ffc|fft|fcc|ftt|ccp|ttp|cpp|tpp|ppo|poo|afp)(\d\d?h?|z)"
_ELECTRODE = re.compile(rf"(raw[ _.]?)?{_SITE}([-:_ /]?({_SITE}|m[12]|ref|le|avg?|car))?")
_NUMBERED = re.compile(r"(eeg|ecog|lfp|exg channel|ch|chan|channel|electrode)[ _.-]?\d*")

MARKER = "marker or status"
BRAIN_TYPES = ("eeg", "ecog", "seeg", "dbs")

# Searched for in the name's words, in this order. A trailing \b requires a whole word.
_NOT_EEG = {
    "time": r"time|t$|t (s|ms|sec)$|secs?$|seconds?$|ms$|date|zeit|temps$|tiempo|clock|unix|utc",
    "index or counter": r"index|idx|count|n? ?seq|samples?( (n|no|nr|num|number))?$|packa?[gk]e"
    r"|epoch|frame|tick|id\b|row$|n$|trial|unnamed",
    "EOG": r"[vhlri]?eog|[vh]eo\b|[lr]oc\b|eye\b(?! detection| state)"
    r"|^(eeg )?[lr][ul]c\b(?! \d)|lue rae",
    "ECG": r"e[ck]g|heart|hr\b|pulse|puls\b|ppg|plet|bvp|^(beat|ibi|pr)$",
    "EMG": r"[lr]?emg|chin|[lr]?leg|^[lr]at\b(?!.*(eeg|ecog|lfp))|tib|subm",
    MARKER: r"mark|mrk|mkr|event|trig|dtrig|sti\b|stim|status|label|class|annot|stage"
    r"|button|digital|dig\b|d?i \d$|interpolate|elements|head band|sync|valid|blink"
    r"|jaw|eye (detection|state)|target|condition|subject|photic",
    "battery or quality": r"batt|voltage (core|blue)|supply|cq\b|eq\b|quality|contact|imped|hsi\b|rssi|is good|poor",
    "motion sensor": r"acc|gyr|mot\b|mag\b|magn|quat|orient|position|pos\b|[xyz] axis|[xyz]$|[agm][xyz]$",
    "band power or score": r"delta|theta|alpha|beta|gamma|pow\b|power|pm\b|attention|meditation"
    r"|mellow|concentration|^(bursts|suppr)$",
    "other sensor": r"resp|air\b|(air)?flow|cannula|therm|ptaf"
    r"|nasal|thor|abd|chest|snore|s[ap] ?o 2|oxy|temp\b|temperature|gsr|eda\b"
    r"|press|light|sound|audio|mic\b|aux|analog|other|not used|unused|misc|dc \d|optics|erg \d"
    r"|vns\b|osat\b|rsp\b|^xyz$|c?rip\b|inductance|effort|belt|saturation|ptt\b|pwa\b"
    r"|[cb]i?pap|leak|(et|tc)?co 2|activity|elevation",
    "reference or extra electrode": r"^(eeg )?cm\b(?! \d)",
}
_NOT_EEG_PATTERNS = {kind: re.compile(rf"\b({words})") for kind, words in _NOT_EEG.items()}
# Two matches identify a polysomnogram, whose other sensors have arbitrary names in any language.
_RESPIRATORY = re.compile(r"\b(c?rip\b|thor|abd|chest|(air)?flow|nasal|snor|s[ap]o2)", re.I)
_CONTACT = re.compile(r"[a-z]'?[ _]?\d|eeg|ecog|lfp", re.I)  # such as LA1 or EEG(sec)
# These count as EEG only if no other channel does.
_AUXILIARY_ELECTRODE = re.compile(
    r"exg ?\d+|m[12]|(eeg[ _]?)?ref(erence)?([ _].*)?|drl|gnd|cms|e[12]([-:]\w+)?"
    r"|ext|x[1-3](:.*|-pz)|pol (e|x[1-7])|(pol )?pg[12]"  # Enobio's, a DSI's and Nihon Kohden's
)
# Nihon Kohden's $A1 and $A2 indicate which reference was in use, and CHB-MIT's dashes are spacers.
_NO_SIGNAL = re.compile(r"(pol |eeg )?\$\w+(-\w+)?|[-.]+(-\d+)?", re.I)


class NoEEGError(InputError):
    """No channel looks like EEG."""

    left_out: dict[str, str]  # channel: reason


class NoChannelError(InputError):
    """No channel has the requested name."""


class Column(NamedTuple):
    """A signal in a file. `exclusion_reason` is None if it is EEG."""

    name: str
    exclusion_reason: str | None
    has_explicit_type: bool = False  # such as "seeg"; the name is then ignored


def normalise_channel_name(name: str) -> str:
    """Return `name` in lower case, without padding dots, an `EEG ` prefix or a `-Ref` suffix."""
    name = name.strip().strip(".").casefold()
    return re.sub(r"^eeg[ ._:-]+(?=\S)|(?<=\w)-ref$", "", name)


def is_electrode(name: str) -> bool:
    """Return whether the name alone identifies the channel as EEG."""
    return bool(
        _ELECTRODE.fullmatch(normalise_channel_name(name))
        or _NUMBERED.fullmatch(name.strip().casefold())
    )


def is_scalp(name: str) -> bool:
    """Return whether `name` is a scalp position, optionally followed by a reference."""
    return bool(_ELECTRODE.fullmatch(normalise_channel_name(name)))


def infer_kind_from_name(name: str) -> str | None:
    """Return the kind of non-EEG signal that `name` indicates, or None."""
    if is_electrode(name):
        return None
    if _NO_SIGNAL.fullmatch(name.strip()):
        return "reference or extra electrode" if "$" in name else "placeholder"
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    words = " ".join(re.findall(r"[^\W_]+", spaced.casefold()))
    kind = next(
        (kind for kind, pattern in _NOT_EEG_PATTERNS.items() if pattern.search(words)), None
    )
    # A name that starts with its type, as EDF+ asks, is not taken for a clock or an index.
    return (
        None
        if is_typed_eeg(name) and kind in ("time", "index or counter") and "." not in name[:4]
        else kind
    )


def is_typed_eeg(name: str) -> bool:
    return bool(re.match(r"eeg(?![a-z])(?!.*(time|count|index))", name.strip(), re.I))


def classify_by_type(name: str, header_type: str) -> Column:
    """Classify a channel by its type in the file. Many programs write "EEG" for all, so then the name decides."""
    if header_type.casefold() in ("", "eeg", "csd"):
        return Column(name, infer_kind_from_name(name))
    return Column(
        name,
        None if header_type.casefold() in BRAIN_TYPES else f"type {header_type}",
        has_explicit_type=True,
    )


def classify_by_unit(name: str, unit: str) -> Column:
    """Classify a channel by its name and its unit. A channel whose unit is not a voltage is not EEG."""
    is_other_unit = unit and not get_microvolts_per_unit(unit)
    return Column(name, infer_kind_from_name(name) or (f"unit {unit!r}" if is_other_unit else None))


def exclude_other_rates(columns: Sequence[Column], rates: Sequence[float]) -> list[Column]:
    """Exclude unidentified channels that are sampled more slowly than every scalp electrode."""
    scalp_rates = (
        rate for column, rate in zip(columns, rates, strict=True) if is_scalp(column.name)
    )
    min_rate = min(scalp_rates, default=0.0)
    return [
        column._replace(exclusion_reason=f"sampled at {rate:g} Hz, unlike the EEG")
        if rate < min_rate and _is_unidentified(column)
        else column
        for column, rate in zip(columns, rates, strict=True)
    ]


def _is_unidentified(column: Column) -> bool:
    """Return whether neither the type nor the name identifies the channel."""
    is_named = is_electrode(column.name) or _CONTACT.search(column.name)
    return not (column.exclusion_reason or column.has_explicit_type or is_named)


def get_intracranial_types(channels: Sequence[str], header_types: Sequence[str]) -> dict[str, str]:
    """Return the type of each intracranial channel, by name."""
    return {
        name: kind.casefold()
        for name, kind in zip(channels, header_types, strict=True)
        if kind.casefold() in BRAIN_TYPES[1:]
    }


def make_names_unique(names: Sequence[str]) -> list[str]:
    """Append `-0`, `-1`, … to names that repeat, as MNE does."""
    totals, occurrences = Counter(names), Counter[str]()
    result = []
    for name in names:
        result.append(name if totals[name] == 1 else f"{name}-{occurrences[name]}")
        occurrences[name] += 1
    return result if len(set(result)) == len(result) else make_names_unique(result)


def find_channel_index(requested: str, names: Sequence[str]) -> int:
    """Return the index of the `requested` channel: by exact name, normalised name, or a derivation's first part."""
    for normalise in (
        str,
        normalise_channel_name,
        lambda name: re.split(r"[-:]", normalise_channel_name(name))[0],
    ):
        target = requested if normalise is str else normalise_channel_name(requested)
        matches = [index for index, name in enumerate(names) if normalise(name) == target]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"channel {requested!r} could be {format_list([names[i] for i in matches])}"
            )
    close_matches = difflib.get_close_matches(
        normalise_channel_name(requested), [normalise_channel_name(name) for name in names], 3
    )
    ranked = sorted(
        names,
        key=lambda name: (
            normalise_channel_name(name) not in close_matches,
            not is_electrode(name),
        ),
    )
    raise NoChannelError(f"no channel {requested!r}; the recording has {format_list(ranked)}")


def select_channels(
    columns: Sequence[Column], requested: Sequence[str] | None
) -> tuple[list[int], dict[str, str]]:
    """Return the indices of the channels to read, and the reason for excluding each other channel."""
    names = [column.name for column in columns]
    reasons = [column.exclusion_reason for column in columns]
    auxiliary_mask = [
        bool(_AUXILIARY_ELECTRODE.fullmatch(normalise_channel_name(column.name)))
        and not column.has_explicit_type
        for column in columns
    ]
    is_numbered_net = "e3" in map(normalise_channel_name, names)  # then E1 and E2 are EEG, not EOG
    if not is_numbered_net and any(
        not (reason or is_auxiliary)
        for reason, is_auxiliary in zip(reasons, auxiliary_mask, strict=True)
    ):
        reasons = [
            reason or ("reference or extra electrode" if is_auxiliary else None)
            for reason, is_auxiliary in zip(reasons, auxiliary_mask, strict=True)
        ]
    if any(map(is_scalp, names)) and sum(bool(_RESPIRATORY.search(name)) for name in names) >= 2:
        reasons = [
            reason or ("no electrode, in a polysomnogram" if _is_unidentified(column) else None)
            for reason, column in zip(reasons, columns, strict=True)
        ]
    if requested is not None:
        picks = list(dict.fromkeys(find_channel_index(name, names) for name in requested))
    else:
        picks = [index for index, reason in enumerate(reasons) if reason is None]
    picked = set(picks)
    left_out = {
        name: reason or "not asked for"
        for index, (name, reason) in enumerate(zip(names, reasons, strict=True))
        if index not in picked
    }
    if not picks:
        description = format_list([f"{name} ({reason})" for name, reason in left_out.items()])
        error = NoEEGError(
            f"no EEG channel among {description}; name one with {format_option_name('channels')} to use it anyway"
        )
        error.left_out = left_out
        raise error
    return picks, left_out


def format_list(items: Sequence[str], max_items: int = 12) -> str:
    """Return up to `max_items` items on one line, followed by the number of omitted items."""
    text = ", ".join(" ".join(str(item).split())[:60] for item in items[:max_items])
    return text + (f" and {len(items) - max_items} more" if len(items) > max_items else "")


def split_names(names: Sequence[str] | str | None) -> list[str] | None:
    """Return `names` as a list, splitting a string such as "A, B" at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return None if names is None else list(names)
