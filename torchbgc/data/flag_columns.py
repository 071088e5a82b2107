"""Find the columns of quality flags, and the values that each judges."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping

from torchbgc.data import flag_schemes
from torchbgc.data.flag_schemes import code_of, verdict_of
from torchbgc.data.names import VALUE_NAMES, measured
from torchbgc.data.table import Column, Scheme, Table, Use, plain, words

#: The first make a column one of flags. The others do so only alone, or beside the name of what it judges.
_FLAG_WORDS = {"flag", "flags", "flagw", "qcflag", "qc", "qf", "qv", "qaqc", "qartod", "qualifier"}
_WEAK_FLAG_WORDS = {"f", "q", "qa", "cd", "quality", "qual", "status", "validity"}
_FILLER_WORDS = {"w", "control", "code", "agg", "aggregate", "primary", "data", "of", "for", "level"}
#: With more distinct cells, a column is about quality and holds no flags, as one of dates or remarks does.
_MOST_DISTINCT_CELLS = 40
#: Names for a column of true and false, where true means below detection, and where it means detected.
_CENSORED = re.compile(r"(is)?(censored|cen|cens|nondetect|bdl|below(lod|loq|m?dl|detection(limit)?))")
_DETECTED = re.compile(r"(is)?detect(ed)?(flag)?")
_ABOUT_LIMITS = re.compile(r"detectioncondition|censor|qualif|^remark")
#: In words. A longer cell is a remark.
_LONGEST_VERDICT = 4

_ByName = Mapping[str, list[Column]]


def find_flags(table: Table, variables: Collection[Column]) -> list[Column]:
    """The columns of flags. Each gets the columns that it `judges`, as far as those can be told.

    A column among a model's `variables` holds flags only if the file declares so.
    """
    by_name = defaultdict(list)
    for column in table.columns:
        for spelling in {plain(column.name), plain(column.title)} if column.values is not None else ():
            by_name[spelling].append(column)

    found, unnamed = [], []
    for column in table.undecided():
        if column in variables and not column.judges and not column.scheme:
            continue
        column.scheme = column.scheme or _scheme_by_name(column, by_name)
        marks_limits = _marks_limits(column)
        if not column.judges and (marks_limits or _could_be_flags(column)):
            column.judges = _named_owners(column, by_name, marks_limits)
            if not column.judges and (marks_limits or _is_named_as_flags(column)):
                column.may_judge = "other" if _subject(column) and not marks_limits else "any"
                unnamed += [column] if column.may_judge == "any" else []
        if column.judges or column.may_judge:
            column.use = Use("flag", "but it is not plain which values it judges, so it is not applied")
            found.append(column)
    _place_unnamed(unnamed, table)
    for flags in found:
        flags.judges = tuple(owner for owner in flags.judges if owner in table.columns and owner is not flags)
    return found


def _scheme_by_name(column: Column, by_name: _ByName) -> Scheme | None:
    """For true and false under such as 'censored' or 'chl below LOD'. 'Toxin detected' may be a result."""
    name = words(column.name)
    for pattern, scheme in ((_CENSORED, flag_schemes.CENSORED), (_DETECTED, flag_schemes.DETECTED)):
        subjects = [
            "".join(name[:start]) for start in range(len(name))[-3:] if pattern.fullmatch("".join(name[start:]))
        ]
        if any(not subject or subject in by_name for subject in subjects):
            codes = {code_of(cell) for cell in column.levels.labels} - {""}
            return scheme if codes and codes <= scheme.verdicts.keys() else None
    return None


def _marks_limits(column: Column) -> bool:
    """By the signs < and >. Words such as 'Not Detected' may be results, so they need a fitting name too."""
    if column.scheme in (flag_schemes.CENSORED, flag_schemes.DETECTED):
        return True
    codes = {code_of(cell) for cell in column.sample()} - {""}
    if len(column.known()) or len(codes) > _MOST_DISTINCT_CELLS:
        return False
    verdicts = {verdict_of(code) if len(code.split()) <= _LONGEST_VERDICT else None for code in codes}
    says_so = None not in verdicts and bool(verdicts & {"below", "above"})
    return bool(codes & {"<", ">"}) or (says_so and bool(_ABOUT_LIMITS.search(plain(column.name))))


def _has_flag_word(column: Column) -> bool:
    return bool(_FLAG_WORDS.intersection(words(column.name)) or re.search(r"(flagw?|qc)$", plain(column.name)))


def _could_be_flags(column: Column) -> bool:
    is_hinted = _WEAK_FLAG_WORDS.intersection(words(column.name)) or plain(column.name).startswith("flag")
    if column.dated or "by" in words(column.name) or not (is_hinted or _has_flag_word(column) or column.scheme):
        return False
    codes = {code_of(cell) for cell in column.sample()}
    return len(codes) <= _MOST_DISTINCT_CELLS and not (column.known() % 1).any()


def _is_named_as_flags(column: Column) -> bool:
    """Without naming another column. 'Quality' is enough, but not 'F', 'status' or 'Flagellates'."""
    is_bare = (
        not _subject(column) and len(plain(column.name)) > 1 and not {"status", "cd"} & set(words(column.name))
    )
    return is_bare or _has_flag_word(column) or column.scheme is not None


def _subject(flags: Column) -> str:
    """What is left of a name such as 'F_Chla' without the words for a flag."""
    rest = [word for word in words(flags.name) if word not in _FLAG_WORDS | _WEAK_FLAG_WORDS | _FILLER_WORDS]
    subject = re.sub(r"(flagw|qcflag|flag|qc)$|^(flag|qc)", "", "".join(rest))
    numbered = subject.isdigit()  # as pandas and R tell apart columns of one name
    return "" if numbered else subject


def _named_owners(flags: Column, by_name: _ByName, marks_limits: bool) -> tuple[Column, ...]:
    """As in 'chl_qc', 'Flag (chl)' and 'chl_remark'."""
    name = words(flags.name)
    spellings = [_subject(flags), plain(flags.units or "")]
    spellings += ["".join(name[:-1]), "".join(name[1:]), "".join(name[:-2])] if marks_limits else []
    for spelling in filter(None, spellings):
        owners = [other for other in by_name.get(spelling, ()) if other is not flags]
        if owners := owners or (_abbreviated(spelling, by_name) if _has_flag_word(flags) else []):
            return tuple(owners)
    return ()


def _abbreviated(subject: str, by_name: _ByName) -> list[Column]:
    """The one column that 'chl_flag' can mean, such as 'chlorophyll' or 'chl_ug_L'."""
    begun = dict.fromkeys(column for name in by_name if name.startswith(subject) for column in by_name[name])
    longer = [column for column in begun if not _FLAG_WORDS.intersection(words(column.name))]
    return longer if len(longer) == 1 and len(subject) > 2 else []


def _place_unnamed(unnamed: list[Column], table: Table) -> None:
    """Flags that name no column judge a table's only values, or each the column that it follows."""
    candidates = measured(table) if unnamed else []
    main = [column for column in candidates if len(candidates) == 1 or plain(column.name) in VALUE_NAMES]
    each_follows_values = len(unnamed) > 1 and all(
        set(table.before(flags)) & set(candidates) for flags in unnamed
    )
    for flags in unnamed:
        if each_follows_values:
            flags.judges, flags.may_judge = table.before(flags), None
        elif len(main) == 1:
            flags.judges = (main[0],)
        elif flags.scheme is not None and flags.scheme.name == flag_schemes.BY_CF:
            flags.judges = tuple(candidates)
