"""What the codes of quality flags mean."""

import re
from collections.abc import Iterable

from torchbgc.data.table import Scheme, Verdict, words


def _scheme(name: str, good: str, bad: str, below: str = "", above: str = "") -> Scheme:
    codes: dict[Verdict, str] = {"good": good, "bad": bad, "below": below, "above": above}
    return Scheme(name, {code: verdict for verdict, listed in codes.items() for code in listed.split()})


#: 3, 4 and 9 mean doubtful, bad and missing in Argo, OceanSITES and QARTOD alike.
ARGO = _scheme("the codes of Argo and QARTOD", good="0 1 2 5 6 7 8", bad="3 4 9")
#: 1 is a sample that was drawn and never analysed, but a sensor that was not calibrated.
WOCE_SAMPLE = _scheme("WOCE's codes for samples", good="0 2 6 7 8", bad="1 3 4 5 9")
WOCE_CTD = _scheme("WOCE's codes for a CTD", good="0 1 2 6 7", bad="3 4 5 9")
ODV = _scheme("ODV's codes", good="0 1", bad="4 8")
SEADATANET = _scheme("SeaDataNet's codes", good="0 1 2 5 8 B", bad="3 4 9 A", below="6 Q", above="7")
BODC = _scheme("BODC's codes", good="Z T R S", bad="K L M N O", below="<", above=">")
#: Of the US National Estuarine Research Reserves. Negative codes reject a value, and 1 is suspect.
NERRS = _scheme("NERRS's codes", good="<0> <2> <3> <4> <5>", bad="<-5> <-4> <-3> <-2> <-1> <1>")
#: The USGS writes A for approved and P for provisional, with e for an estimate.
USGS = _scheme("the codes of the USGS", good="A P A:e P:e e", bad="", below="A:< P:<", above="A:> P:>")

#: In the order that they are tried, so that 'not good' is bad.
_MEANINGS: dict[Verdict, str] = {
    "below": r"^[<≤]$|below (the )?(detect|limit|quanti)|\b(bdl|lod|loq)\b|non ?detect|not detected",
    "above": r"^[>≥]$|in excess|above (the )?(detect|limit|range)|over ?range",
    "bad": r"\b(bad|fail\w*|suspect|suspicious|questionable|doubtful|dubious|reject\w*|invalid|missing|error"
    r"|poor|erroneous|wrong|outlier|spike|contaminated|discard\w*|exclude\w*|unusable"
    r"|not (good|ok|valid|usable))\b",
    "good": r"\b(good|ok|okay|pass\w*|valid\w*|accept\w*|approved|provisional|unchecked|verified|correct\w*"
    r"|fine|interpolated|estimated|changed|nominal|unknown|no (qc|quality|problem\w*)"
    r"|not (evaluated|checked))\b|^=$",
}
_ABOUT_FLAGS = re.compile(r"flag|quality|\bq[cfa]\b", re.I)
_CODE_FIRST = re.compile(r"(?<![\w.-])(\d|[A-Z]) ?(?:=|:|-|means) ?([A-Za-z][A-Za-z _]{1,40})")
_CODE_LAST = re.compile(r"([A-Za-z][A-Za-z _]{1,40}) ?= ?(\d)(?![\d.])")


def verdict_of(meaning: str) -> Verdict | None:
    """What words such as 'probably_bad' say of a value. None if they say nothing."""
    text = " ".join(words(meaning[:200])) or meaning
    return next((verdict for verdict, pattern in _MEANINGS.items() if re.search(pattern, text)), None)


def legend_of(comments: Iterable[str]) -> Scheme | None:
    """From comments such as 'Flags: 0 = good, 1 = bad'."""
    lines = list(comments)
    if not any(_ABOUT_FLAGS.search(line) for line in lines):
        return None
    code_first = [pair for line in lines for pair in _CODE_FIRST.findall(line)]
    code_last = [pair[::-1] for line in lines for pair in _CODE_LAST.findall(line)]
    readings = [
        {code: verdict for code, meaning in pairs if (verdict := verdict_of(meaning))}
        for pairs in (code_first, code_last)
    ]
    verdicts = max(readings, key=len)
    return Scheme("the legend in its comments", verdicts) if len(verdicts) > 1 else None
