"""Find the time of each row of a table."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from torchbgc.data.cells import MISSING_MARKS, as_text
from torchbgc.data.dates import DateError, is_date, parse_dates, to_days
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain, words
from torchbgc.data.times import clocks
from torchbgc.data.times.numbers import (
    DATE_NAMES,
    holds_packed_dates,
    numeric_times,
    stated_order,
    with_precision,
)
from torchbgc.data.times.parts import DAYS_OF_YEAR, date_from_parts, find_parts
from torchbgc.data.times.record import Times
from torchbgc.errors import InputError, unknown

_TIME_NAMES = ("time", "zeit")
#: Columns that count time, and serve when nothing better does.
_COUNT_NAMES = (
    "day",
    "days",
    *DAYS_OF_YEAR,
    "decimalyear",
    "yeardecimal",
    "decyear",
    "datenum",
    "week",
    "year",
)
#: Among several columns of dates, these words mark the sample's own, and those after them another.
_OF_THE_SAMPLE = re.compile(r"sampl|collect|obs|event|start|begin|utc|gmt")
_OF_SOMETHING_ELSE = re.compile(r"analy|process|creat|updat|modif|receiv|report|enter|calib|refer")


def require_times(table: Table, reading: Reading) -> Times:
    names = [column.name for column in table.columns]
    if (times := find_times(table, reading)) is None:
        if "time" in reading.map:
            raise InputError(f"{table.source}: {unknown('column', reading.map['time'], names)}")
        raise InputError(
            f"{table.source}: found no time among {', '.join(names[:30])}. Name it with --map time=COLUMN, "
            "or its parts with --map year=COLUMN, month, day, hour, minute or clock."
        )
    return times


def find_times(table: Table, reading: Reading) -> Times | None:
    """The times of the rows, or None if neither a column nor the file's header holds any."""
    parts = find_parts(table, reading)
    times = _dates_or_days(table, parts, reading) or _from_header(table, parts)
    if times is None:
        return None
    if times.dated and times.lacks not in ("month", "day") and not (times.days % 1 > 0).any():
        times = _with_time_of_day(times, table, parts)
    return clocks.in_utc(times, table)


@contextmanager
def _blaming(table: Table, column: Column | None) -> Iterator[None]:
    """Give a wrong date its place in the file."""
    try:
        yield
    except DateError as error:
        cell = f"'{column.select(np.array([error.row])).as_labels()[0][:60]}'" if column else "this row's date"
        raise InputError(f"{table.place(error.row, column)}: {cell} {error}.") from None


def holds_dates(column: Column) -> bool:
    """By its type, its units or most of its cells."""
    if column.dated or " since " in (column.units or ""):
        return True
    cells = [cell for cell in column.sample() if cell.casefold() not in MISSING_MARKS]
    if column.numeric and not (column.unreadable is not None and column.unreadable.any()):
        return stated_order(column) is not None or holds_packed_dates(column)
    numbered = sum(bool(re.fullmatch(r"\d{5}|\d{8}", cell)) for cell in cells)  # as a spreadsheet leaves some
    written = sum(map(is_date, cells))
    return written > 0 and written + numbered >= len(cells) / 2


def _dates_or_days(table: Table, parts: dict[str, Column], reading: Reading) -> Times | None:
    """In order: what the user or the file says, a date by name, a date in parts, and a date by its look."""
    mapped = table.find([reading.map["time"]]) if "time" in reading.map else None
    free = [column for column in table.undecided() if not clocks.holds_clocks(column)]
    if stated := mapped or next((column for column in free if column.stands_for == "time"), None):
        return _from_column(table, stated, reading)

    could_be_dates = [column for column in free if column not in parts.values() and _has_digits(column)]
    if "year" not in parts or "month" not in parts:  # then `date` is not the day of the month
        could_be_dates += [column for column in parts.values() if plain(column.name) == "date"]
    time = table.find(_TIME_NAMES, could_be_dates, "time")
    counter = time if time is not None and time.numeric and not holds_dates(time) else None
    named = table.find(DATE_NAMES, could_be_dates, "time") or (None if counter else time)
    if named and "year" not in reading.map:
        _refuse_rival_dates(table, named, could_be_dates, reading)
        return _with_day_of_month(_from_column(table, named, reading), table, parts)

    with _blaming(table, None):
        from_parts = date_from_parts(table, parts)
    if from_parts and from_parts.lacks == "hour":
        return from_parts
    dated = _one_column_of_dates(table, [column for column in could_be_dates if holds_dates(column)])
    counter = _count_of_time(table, free, counter, dated, from_parts)
    if dated:
        dates = _from_column(table, dated, reading)
        if counter is None or not _is_own_count(counter, dates, table):
            return dates
    if counter and table.start and plain(counter.units or "").startswith("hhmm"):
        return None  # it is the time of day on the header's date
    return _from_column(table, counter, reading) if counter else from_parts


def _count_of_time(
    table: Table, free: list[Column], time: Column | None, dated: Column | None, from_parts: Times | None
) -> Column | None:
    """The numbers that may count time: those called `time`, then `time_obs`, then `day` and its kin."""
    prefixed = (column for column in free if column.numeric and re.match(r"(time|date)[_ ]", column.name, re.I))
    counter = time or next(prefixed, None)
    # Beside a year and a month, numbers that go up and down are a time of day.
    if counter and counter is not dated and not (from_parts and (np.diff(counter.known()) < 0).any()):
        return counter
    if from_parts or (dated and _is_named_as_time(dated)):
        return None
    return table.find(_COUNT_NAMES, free, "time") or next((c for c in free if c.name == "t"), None)


def _has_digits(column: Column) -> bool:
    """ODV's `Datum` is the geodetic one, and holds words."""
    cells = [cell for cell in column.sample() if cell.casefold() not in MISSING_MARKS]
    return not cells or any(re.search(r"(?<![A-Za-z\d])\d", cell) or is_date(cell) for cell in cells)


def _is_named_as_time(column: Column) -> bool:
    return column.dated or bool({"time", "date"} & set(words(column.name)))


def _one_column_of_dates(table: Table, candidates: list[Column]) -> Column | None:
    """The dates of the samples. They are never chosen by their position."""
    for better in (
        lambda column: not column.numeric or _is_named_as_time(column) or stated_order(column),
        lambda column: not _OF_SOMETHING_ELSE.search(plain(column.name)),
        lambda column: _OF_THE_SAMPLE.search(plain(column.name)),
        lambda column: re.search(r"utc|gmt", plain(column.name)),
        lambda column: re.search(r"start|begin", plain(column.name)),
    ):
        candidates = list(filter(better, candidates)) or candidates
    if len(candidates) > 1 and any((c.as_labels() != candidates[0].as_labels()).any() for c in candidates[1:]):
        raise table.choice("each hold dates", "time", candidates)
    return candidates[0] if candidates else None


def _refuse_rival_dates(table: Table, named: Column, others: list[Column], reading: Reading) -> None:
    """`Date` may be that of the report beside a `Sample date`, or belong to one of two tables side by side."""
    for other in others:
        is_copy = re.fullmatch(rf"{re.escape(named.title)}\.+\d+", other.title)
        is_named_for_sample = re.search(r"sampl|collect", plain(other.name)) and "date" in plain(other.name)
        if other is not named and (is_copy or is_named_for_sample) and holds_dates(other):
            apart = np.abs(_from_column(table, named, reading).days - _from_column(table, other, reading).days)
            if (apart >= 1).any():
                raise table.choice("hold different dates", "time", [named, other])


def _is_own_count(counter: Column, dates: Times, table: Table) -> bool:
    """Whether numbers beside dates of an unknown meaning count the time, and are no clock or part of a date."""
    if not counter.numeric or "year" in plain(counter.name):
        return False
    numbers = counter.known()
    if clocks.counts_elapsed_time(counter, dates.days):
        return True
    is_padded = any(re.match(r"0\d", cell) for cell in counter.sample())
    if is_padded or len(numbers) < 2 or (np.diff(numbers) < 0).any() or plain(counter.name) not in _TIME_NAMES:
        return False
    (dated,) = dates.columns
    if re.search(r"sampl|collect|obs|^date|yymm", plain(dated.name)) and not _OF_SOMETHING_ELSE.search(
        dated.name
    ):
        return False
    if len(np.unique(dates.days)) == 1 or _OF_SOMETHING_ELSE.search(plain(dated.name)):
        return True
    raise InputError(
        f"{table.source}: '{counter.title}' could count days, or be the time of day on the dates in "
        f"'{dated.title}'. Choose with --map 'time={counter.title}' or --map 'time={dated.title}'."
    )


def _from_column(table: Table, column: Column, reading: Reading) -> Times:
    has_text = column.unreadable is not None and column.unreadable.any()
    with _blaming(table, column):
        if column.values is not None and column.dated:
            how = ", ".join(column.notes)
            times = with_precision(
                Times(to_days(column.values), True, (column,), how), column.resolution, table
            )
        elif column.text is not None and (
            not column.numeric or (has_text and any(map(is_date, column.sample())))
        ):
            order = reading.date_order or stated_order(column) or column.date_order
            days = parse_dates(column.text, order, table.counts_from_1904)
            times = Times(days, True, (column,))
        else:
            is_date_name = plain(column.name) in DATE_NAMES or "date" in words(column.name)
            times = numeric_times(table, column, reading, is_date_name)
    return times._replace(lacks=times.lacks or "hour") if times.dated else times


def _with_day_of_month(times: Times, table: Table, parts: dict[str, Column]) -> Times:
    """A date such as 2019-03 gives only the month."""
    cells = times.columns[0].sample()
    if not cells or not all(re.fullmatch(r"\d{4}-\d\d", cell) for cell in cells):
        return times
    if "day" not in parts:
        return times._replace(lacks="day")
    return times._replace(
        days=times.days + table.numbers(parts["day"]) - 1, columns=(*times.columns, parts["day"])
    )


def _from_header(table: Table, parts: dict[str, Column]) -> Times | None:
    if table.start is None or not len(table.rows):
        return None
    try:
        start = parse_dates(as_text([table.start]))[0]
    except DateError:
        raise InputError(
            f"{table.source}: its header's date, '{table.start}', is not in the calendar."
        ) from None
    has_clock = "hour" in parts or any(map(clocks.holds_clocks, table.undecided()))
    return Times(np.full(len(table.rows), np.floor(start) if has_clock else start), True, (), "from the header")


def _with_time_of_day(times: Times, table: Table, parts: dict[str, Column]) -> Times:
    clock = parts.get("clock") or clocks.written_clock(table)
    if clock is None and "hour" in parts:
        sizes = {"hour": 24, "minute": 1440, "second": 86400}
        used = {part: parts[part] for part in sizes if part in parts}
        fractions = sum(np.nan_to_num(table.numbers(column)) / sizes[part] for part, column in used.items())
        times = times._replace(days=times.days + fractions, columns=(*times.columns, *used.values()))
        return clocks.with_half_of_day(times._replace(lacks="" if "minute" in used else "minute"), table)

    others = [column for column in table.undecided() if column not in times.columns]
    clock = clock or table.find(
        [*clocks.CLOCK_NAMES, *DATE_NAMES], filter(_could_tell_the_hour, others), "clock"
    )
    if clock is None:
        return times
    with _blaming(table, clock):
        if clock.numeric and (_counts_days(clock) or clocks.counts_elapsed_time(clock, times.days)):
            return times
        fractions = clocks.clock_days(table, clock)
    times = times._replace(days=times.days + fractions, columns=(*times.columns, clock), lacks="")
    return clocks.with_half_of_day(times, table)


def _could_tell_the_hour(column: Column) -> bool:
    """Numbers might, and so might a second date that has a time of day."""
    if column.numeric:
        return plain(column.name) not in DATE_NAMES
    return column.dated or any(":" in cell for cell in column.sample())


def _counts_days(column: Column) -> bool:
    """By its units. A typed time of day is in days too, and stays under 1."""
    in_days = plain(column.units or "") in ("d", "day", "days") and (column.known() >= 1).any()
    return bool(in_days) or " since " in (column.units or "")
