"""Apply quality flags to the values that they judge."""

from collections.abc import Collection

import numpy as np

from torchbgc.data import flag_schemes
from torchbgc.data.cells import NUMBER
from torchbgc.data.flag_columns import find_flags
from torchbgc.data.flag_schemes import code_of
from torchbgc.data.table import Column, Scheme, Table, Use, Verdict, plain, words


def apply_flags(table: Table, variables: Collection[Column]) -> None:
    """Blank the values that flags reject, and censor those that they call limits.

    A code with no known meaning leaves its value `unjudged`, and a run that would use that value stops.
    """
    for flags in find_flags(table, variables):
        if flags.judges:
            _apply(flags, table)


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
