"""Find the columns of quality flags and the values that they judge, and apply them."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from torchbgc.data import flag_schemes
from torchbgc.data.cells import MISSING_MARKS, NUMBER
from torchbgc.data.names import VALUE_NAMES, measured
from torchbgc.data.table import Column, Scheme, Table, Use, Verdict, plain, words

#: The first make a column one of flags. The others do so only beside the name of the column that it judges.
_FLAG_WORDS = {"flag", "flags", "flagw", "qcflag", "qc", "qf", "qv", "qaqc", "qartod", "qualifier"}
_WEAK_FLAG_WORDS = {"f", "q", "qa", "cd", "quality", "qual", "status", "validity"}
_FILLER_WORDS = {"w", "control", "code", "agg", "aggregate", "primary", "data", "of", "for"}
#: With more distinct cells, a column is about quality and holds no flags, as one of dates or remarks does.
_MOST_CODES = 40


def code_of(cell: str) -> str:
    """4.0 as '4', NERRS's '<-3> [GQR]' as '<-3>', and a missing mark as ''."""
    if cell.casefold() in MISSING_MARKS:
        return ""
    if NUMBER.fullmatch(cell):
        return f"{float(cell):g}"
    bracketed = re.match(r"<-?\d>", cell)
    return bracketed[0] if bracketed else cell


def apply_flags(table: Table) -> None:
    """Blank the values that flags reject, and censor those that they call limits.

    A code with no known meaning leaves its value `unjudged`, and a run that would use that value stops.
    """
    by_name = defaultdict(list)
    for column in table.columns:
        for spelling in {plain(column.name), plain(column.title)} if column.values is not None else ():
            by_name[spelling].append(column)
    judged = {column: column.judges or _judged_by_name(column, by_name) for column in table.undecided()}
    found = {column: owners for column, owners in judged.items() if owners is not None}
    for flags in found:
        flags.use = Use("flag", "by its name, but it is not plain what it judges, so it is not applied")
    general = [flags for flags, owners in found.items() if not owners and not _subject(flags)]
    candidates = measured(table) if general else []
    for flags in general:
        if len(general) > 1:
            found[flags] = tuple(column for column in table.before(flags) if column in candidates)
        elif len(candidates) == 1:
            found[flags] = (candidates[0],)
        elif values := table.find(VALUE_NAMES, among=candidates):
            found[flags] = (values,)
    for flags, owners in found.items():
        flags.judges = tuple(owner for owner in owners if owner in table.columns and owner is not flags)
        if flags.judges:
            _apply(flags, table)
        if general == [flags] or not owners:
            flags.may_judge = "any" if flags in general else "other"


def _subject(flags: Column) -> str:
    """What is left of a name such as 'F_Chla' or 'Flag (chl)' without the words for a flag."""
    rest = [w for w in words(flags.name) if w not in _FLAG_WORDS | _WEAK_FLAG_WORDS | _FILLER_WORDS]
    subject = re.sub(r"(flagw|qcflag|flag|qc)$|^(flag|qc)", "", "".join(rest))
    numbered = subject.isdigit()  # as pandas and R tell apart columns of one name
    return "" if numbered else subject


def _judged_by_name(column: Column, by_name: Mapping[str, list[Column]]) -> tuple[Column, ...] | None:
    """None if the column is not one of flags, and nothing if it does not say what it judges."""
    named = set(words(column.name))
    is_sure = bool(named & _FLAG_WORDS or re.search(r"(flagw?|qc)$|^flag", plain(column.name)) or column.scheme)
    if column.dated or not (is_sure or named & _WEAK_FLAG_WORDS):
        return None
    codes = {code_of(cell) for cell in column.sample()}
    if len(codes) > _MOST_CODES or (column.known() % 1).any():
        return None
    subject = _subject(column)
    for spelling in filter(None, (subject, plain(column.units or ""))):
        same = [other for other in by_name.get(spelling, ()) if other is not column]
        if owners := same or (is_sure and _abbreviated(spelling, by_name)):
            return tuple(owners)
    is_general = not subject and len(plain(column.name)) > 1 and not named & {"status", "cd"}
    return () if is_sure or is_general else None


def _abbreviated(subject: str, by_name: Mapping[str, list[Column]]) -> list[Column]:
    """The one column that 'chl_flag' can mean, such as 'chlorophyll' or 'chl_ug_L'."""
    begun = dict.fromkeys(column for name in by_name if name.startswith(subject) for column in by_name[name])
    longer = [column for column in begun if not _FLAG_WORDS.intersection(words(column.name))]
    return longer if len(longer) == 1 and len(subject) > 2 else []


def _scheme_of(flags: Column, codes: set[str], table: Table) -> Scheme:
    """As the file declares it, or else the one that its name or its codes leave."""
    if flags.scheme:
        return flags.scheme
    if plain(flags.name).endswith("flagw"):
        is_sensor = flags.name.upper().startswith("CTD")
        return flag_schemes.WOCE_CTD if is_sensor else flag_schemes.WOCE_SAMPLE
    usual = _usual_scheme(flags, codes)
    if table.legend and codes & table.legend.verdicts.keys():
        agrees = all(usual.verdicts.get(code, said) == said for code, said in table.legend.verdicts.items())
        return Scheme(table.legend.name, {**(usual.verdicts if agrees else {}), **table.legend.verdicts})
    return usual


def _usual_scheme(flags: Column, codes: set[str]) -> Scheme:
    if codes & flag_schemes.NERRS.verdicts.keys():
        return flag_schemes.NERRS
    if words(flags.name)[-1:] == ("cd",) and codes & flag_schemes.USGS.verdicts.keys():
        return flag_schemes.USGS
    if not any(NUMBER.fullmatch(code) for code in codes):
        return Scheme("its words", {code: said for code in codes if (said := flag_schemes.verdict_of(code))})
    # Beside 0, a 1 may be Argo's 'good' or plain 'true', and an 8 Argo's 'interpolated' or ODV's 'bad'.
    open_codes = {"1"} if codes == {"0", "1"} else {"8"} if "0" in codes else set()
    if codes == {"1"} and flags.text is not None and (flags.text == "").any():
        open_codes = {"1"}  # only some values are marked
    verdicts = {code: said for code, said in flag_schemes.ARGO.verdicts.items() if code not in open_codes}
    return Scheme(flag_schemes.ARGO.name, verdicts)


def _apply(flags: Column, table: Table) -> None:
    labels, rows = flags.levels
    codes = [code_of(label) for label in labels]
    scheme = _scheme_of(flags, set(codes) - {""}, table)
    is_fill = [code.startswith("-9") and code not in scheme.verdicts for code in codes]
    verdicts = [
        scheme.verdicts.get(code) if code and not fill else "good"
        for code, fill in zip(codes, is_fill, strict=True)
    ]

    def marked(verdict: Verdict | None) -> np.ndarray:
        return np.array([said == verdict for said in verdicts], dtype=bool)[rows]

    judged = " and ".join(f"'{owner.name}'" for owner in flags.judges[:3])
    flags.use = Use("flag", f"for {judged}, by {scheme.name}")
    flags.scheme, flags.unjudged = scheme, marked(None)
    for owner in flags.judges:
        owner.flagged_by += (flags.title,)
        owner.blank(marked("bad"), "flagged")
        for side in ("below", "above"):
            if owner.values is not None and owner.numeric and (limits := marked(side)).any():
                owner.values = np.where(limits & (owner.values == 0), np.nan, owner.values)  # 0 is no limit
                earlier = getattr(owner, side)
                setattr(owner, side, limits if earlier is None else earlier | limits)
