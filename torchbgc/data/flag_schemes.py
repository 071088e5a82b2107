"""What the codes of quality flags mean."""

import re
from collections.abc import Iterable

from torchbgc.data.cells import MISSING_MARKS, NUMBER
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

_TRUE, _FALSE = "1 TRUE True true T Y y YES Yes yes", "0 FALSE False false F N n NO No no"
CENSORED = _scheme("its name", good=_FALSE, bad="", below=_TRUE)
DETECTED = _scheme("its name", good=_TRUE, bad="", below=_FALSE)
BY_CF = "its flag_meanings"

_BELOW = re.compile(r"^[<≤]$|below (the )?(detect|limit|quanti|report)|^(bdl|nd)$|(non|not) ?detect")
_ABOVE = re.compile(r"^[>≥]$|in excess|above (the )?(upper|range|quanti)|over ?range")
_BAD = re.compile(
    r"\b(bad|fail\w*|suspect|suspicious|questionable|doubtful|dubious|reject\w*|invalid|missing|errors?|poor"
    r"|erroneous|wrong|outliers?|spikes?|contaminated|discard\w*|exclude\w*|unusable|unacceptable|worst|fouled"
    r"|problems?)\b"
)
_GOOD = re.compile(r"\b(good|ok|okay|pass\w*|valid|accept\w*|usable|correct|fine|best|excellent)\b")
#: These leave a value as it is, with or without a 'not'.
_NEUTRAL = re.compile(
    r"\b(approved|provisional|(un)?checked|verified|validated|corrected|evaluated|interpolated|estimated"
    r"|changed|nominal|unknown|detected|no (qc|quality))\b|^(=|e)$"
)
_NEGATION = re.compile(r"\b(no|not|non|without)\b")
_ABOUT_FLAGS = re.compile(r"flag|quality|\bq[cfa]\b", re.I)
#: As in '1 = good', '1 good', 'good=1' and 'good (1)'.
_CODE_FIRST = re.compile(r"(?<![\w.-])(?:([A-Z]) ?[=:-]|(\d) ?[=:-]?) ?([A-Za-z][A-Za-z _]{1,40})")
_CODE_LAST = re.compile(r"([A-Za-z][A-Za-z _]{1,40}) ?[=(] ?(\d)(?![\d.])")


def code_of(cell: str) -> str:
    """4.0 as '4', NERRS's '<-3> [GQR]' as '<-3>', and a missing mark as ''."""
    if cell.casefold() in MISSING_MARKS:
        return ""
    if NUMBER.fullmatch(cell):
        return f"{float(cell):g}"
    bracketed = re.match(r"<-?\d>", cell)
    return bracketed[0] if bracketed else cell


def verdict_of(meaning: str) -> Verdict | None:
    """What words such as 'probably_bad' or 'no error' say of a value. None if they say nothing."""
    text = " ".join(words(meaning[:200])) or meaning
    if _BELOW.search(text):
        return "below"
    if _ABOVE.search(text):
        return "above"
    if text in ("no data", "no value"):
        return "bad"
    is_negated = bool(_NEGATION.search(text))
    if _BAD.search(text):
        return "good" if is_negated else "bad"
    if _GOOD.search(text):
        return "bad" if is_negated else "good"
    return "good" if _NEUTRAL.search(text) else None


def legend_of(comments: Iterable[str]) -> Scheme | None:
    """From comments such as 'Flags: 0 = good, 1 = bad'."""
    lines = list(comments)
    if not any(_ABOUT_FLAGS.search(line) for line in lines):
        return None
    code_first = [
        (letter or digit, said) for line in lines for letter, digit, said in _CODE_FIRST.findall(line)
    ]
    code_last = [pair[::-1] for line in lines for pair in _CODE_LAST.findall(line)]
    readings = [
        {code: verdict for code, meaning in pairs if (verdict := verdict_of(meaning))}
        for pairs in (code_first, code_last)
    ]
    verdicts = max(readings, key=len)
    return Scheme("the legend in its comments", verdicts) if set(verdicts.values()) - {"good"} else None
