"""The names of sleep stages, and their spellings in different laboratories."""

import re
import unicodedata
from collections.abc import Mapping

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import split_names
from jaxeeg.io.text.dialect import MISSING

STAGES = ("W", "N1", "N2", "N3", "REM")
UNSCORED = "?"
# The labels of scorings with two to four stages, and the stages that each includes.
COARSE_STAGES = {
    "LIGHT": ("N1", "N2"),
    "DEEP": ("N3",),
    "NREM": ("N1", "N2", "N3"),
    "SLEEP": STAGES[1:],
}
_SPELLINGS = {  # without case, accents, separators and `_FILLER`
    "W": "w wk wake awake waking wakefulness s0 n0 wach eveil veille vigilia despierto veglia "
    "acordado wakker waak vaken vagen",
    "N1": "n1 s1 nrem1 nonrem1 ni",
    "N2": "n2 s2 nrem2 nonrem2 nii",
    "N3": "n3 s3 nrem3 nonrem3 niii n4 s4 nrem4 nonrem4 niv n34 s34 n3n4 s3s4 sws slowwave",
    "REM": "r rem sr paradoxical paradoxal mor",
    "LIGHT": "light core n1n2 leicht leger ligero",
    "DEEP": "deep tief profond profundo",
    "NREM": "nrem nonrem nr",
    "SLEEP": "sleep asleep sleeping schlaf sommeil sueno sonno",
}
_STAGE_BY_SPELLING = {
    spelling: stage for stage, spellings in _SPELLINGS.items() for spelling in spellings.split()
}
_STAGE_WORD = "stage|stadium|stade|stadio|fase|etapa"
_FILLER = re.compile(rf"\b({_STAGE_WORD}|sleep|asleep|sommeil|sueno)\b|schlaf(stadium)?| ")
_UNSCORED = re.compile(
    r"\?+|.*stage.?\?|[uam]|(sleep[- _]?)?(stage[ _])?"
    r"(un(scored|staged|known|defined)|uns|no[tn]?[ _]?(scored|stage)|mv?t|movement( time)?"
    r"|art([ei]fa[ck]t)?)",
    re.I,
)


def recognise_stage(text: str) -> str | None:
    """Return one of `STAGES` or `COARSE_STAGES` for a spelling such as `Sleep stage 2` or `Éveil`."""
    decomposed = unicodedata.normalize("NFKD", text.partition("|")[0].casefold())
    words = re.sub(r"[\W_]+", " ", re.sub("[\u0300-\u036f]", "", decomposed)).strip()
    words = re.sub(rf"({_STAGE_WORD}) ?(?=\d|i[iv]*$)", " n", words)
    return _STAGE_BY_SPELLING.get(words) or _STAGE_BY_SPELLING.get(_FILLER.sub("", words))


def expand_stage(label: str) -> tuple[str, ...]:
    """Return the `STAGES` that `label` includes: none if it is unscored or unknown."""
    stage = recognise_stage(label)
    return COARSE_STAGES.get(stage, (stage,)) if stage else ()


def is_stage(text: str) -> bool:
    """Return whether `text` is a known stage, or a known label for an unscored epoch."""
    return bool(recognise_stage(text) or _UNSCORED.fullmatch(text))


def normalise_stage(stage: object, codes: Mapping[str, str]) -> str:
    """Return one of `STAGES`, or else the label itself.

    Labs number the stages differently, so a number stays a number unless `codes` name it.
    """
    text = _format_label(stage)
    if text in codes:
        return codes[text]
    if (recognised := recognise_stage(text)) in STAGES:
        return recognised
    label = text.partition("|")[0]
    return UNSCORED if label.casefold() in MISSING else label


def parse_stage_codes(codes: Mapping[int, str] | Mapping[str, str] | str | None) -> dict[str, str]:
    if isinstance(codes, str):
        pairs = [item.split("=") for item in split_names(codes) or ()]
        if any(len(pair) != 2 or not all(pair) for pair in pairs):
            raise InputError(
                f"{format_option_name('stage_codes')} must be written as 0=W,2=N2, not {codes!r}"
            )
        codes = {code: name.strip() for code, name in pairs}
    return {_format_label(code): normalise_stage(name, {}) for code, name in (codes or {}).items()}


def _format_label(stage: object) -> str:
    text = str(stage).strip()
    return f"{float(text):g}" if re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]\d+)?", text) else text
