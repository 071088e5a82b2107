"""Share the rows of a run's files out among its sites."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from torchbgc.data import calendar
from torchbgc.data.cells import MISSING_MARKS, NUMBER
from torchbgc.data.files import AlreadyRead, Source
from torchbgc.data.options import Reading
from torchbgc.data.selecting import column_names, restricted, selecting_column
from torchbgc.data.table import Column, Table, Use, plain
from torchbgc.errors import InputError, unknown, warn
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.shapes import SITE
from torchbgc.systems.box.inputs import own_origin
from torchbgc.systems.inputs import Inputs


def _tables(source: Source) -> list[Table]:
    return source.tables if isinstance(source, AlreadyRead) else []


def _site_column(table: Table, inputs: Inputs) -> Column | None:
    """The one that --sites names. In a stored run, or for a list of sites, it has one of the usual names."""
    reading = Reading(map=inputs.reading.map)
    if not isinstance(inputs.sites, str) or table.is_stored:
        return selecting_column(table, SITE, reading)
    named = selecting_column(table, inputs.sites, reading)
    return named or (selecting_column(table, SITE, reading) if "," in inputs.sites else None)


def _labels(column: Column) -> np.ndarray:
    """Each row's site. A missing one is ''."""
    labels, codes = column.levels
    return np.array(["" if one.casefold() in MISSING_MARKS else one.strip() for one in labels], dtype=object)[
        codes
    ]


def site_names(inputs: Inputs) -> list[str]:
    """In the order of their first rows. The sources must have been read. A stored run's sites count unasked."""
    tables = _tables(inputs.obs) or _tables(inputs.forcing)
    if inputs.sites is None:
        tables = [table for table in _tables(inputs.obs) if table.is_stored and not table.is_run_input]
        return _found_in([table for table in tables if table.stands_for_sites], inputs)
    if isinstance(inputs.sites, str) and tables and not _is_a_list(inputs.sites, tables):
        names = _found_in(restricted(tables, inputs.reading), inputs)
        if not names:
            is_empty = any(_site_column(table, inputs) for table in tables)
            absent = unknown("column", inputs.sites, column_names(tables))
            cause = f"The column '{inputs.sites}' is empty." if is_empty else absent
            raise InputError(f"--sites: {tables[0].source}: {cause}")
        _warn_of_lookalikes(names, tables[0].source)
        return names
    given = inputs.sites.split(",") if isinstance(inputs.sites, str) else inputs.sites
    names = [str(name).strip() for name in given] if isinstance(given, Iterable) else []
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(
            f"--sites needs a column, or a different name for each site, and not {inputs.sites!r}."
        )
    return names


def _warn_of_lookalikes(names: Sequence[str], source: str) -> None:
    first: dict[str, str] = {}
    for name in names:
        other = first.setdefault(name if NUMBER.fullmatch(name) else plain(name), name)
        if other != name:
            message = f"{source}: '{other}' and '{name}' count as two sites. If they are one, spell them alike."
            warn(message, of_data=True)


def _is_a_list(sites: str, tables: Sequence[Table]) -> bool:
    return "," in sites and not any(table.find([sites]) for table in tables)


def _found_in(tables: Sequence[Table], inputs: Inputs) -> list[str]:
    columns = [column for table in tables if (column := _site_column(table, inputs))]
    return [name for name in dict.fromkeys(one for column in columns for one in _labels(column)) if name]


def at_each_site(inputs: Inputs, names: Sequence[str]) -> dict[str, Inputs]:
    """A site with no rows among the observations has none. Forcing with no site serves all."""
    obs = _shared_out(inputs.obs, inputs, names, is_forcing=False)
    forcing = _shared_out(inputs.forcing, inputs, names, is_forcing=True)
    return {name: replace(inputs, obs=obs[name], forcing=forcing[name], sites=None) for name in names}


def warn_of_other_sites(inputs: Inputs, names: Sequence[str]) -> None:
    """For a forecast, which has only the sites of its run."""
    found = _found_in(restricted(_tables(inputs.obs), inputs.reading), inputs)
    if others := [name for name in found if name not in names]:
        warn(f"Left out the observations at {', '.join(others)}, since the run has no such site.", of_data=True)


def on_one_clock(by_site: Mapping[str, Inputs], equations: Equations) -> dict[str, Inputs]:
    """With origins by which `v.time` means the same date at every site."""
    origins = {}
    for name, inputs in by_site.items():
        with naming_the_site(name):
            origins[name] = own_origin(equations, inputs)
    dated = {name: origin for name, origin in origins.items() if origin is not None}
    aligned = dict(by_site)
    for name, origin in dated.items():
        moved = calendar.moved_back(origin, min(dated.values()), equations.model.time_unit)
        if moved != origin:
            aligned[name] = replace(by_site[name], reading=replace(by_site[name].reading, origin=str(moved)))
    return aligned


@contextmanager
def naming_the_site(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"At {name}: {error}") from None


def _shared_out(source: Source, inputs: Inputs, names: Sequence[str], is_forcing: bool) -> dict[str, Source]:
    if not isinstance(source, AlreadyRead):
        return dict.fromkeys(names)
    own: dict[str, list[Table]] = {name: [] for name in names}
    columns = [_site_column(table, inputs) for table in source.tables]
    if not is_forcing and not any(columns):
        raise InputError(f"{source.name} has no column of sites. Name it with --sites COLUMN.")
    for table, column in zip(source.tables, columns, strict=True):
        labels = np.full(len(table.rows), "") if column is None else _labels(column)
        is_shared = labels == ""
        if column is not None:
            column.use = Use("place", "by --sites")
            if is_shared.any() and not is_forcing:
                place = table.place(int(is_shared.argmax()), column)
                raise InputError(f"{place}: this row has no site. Fill it in, or leave it out with --where.")
        for name in names:
            keep = np.isin(labels, [name, ""])
            if is_forcing and not keep.any():
                raise InputError(
                    f"{source.name} has no forcing for '{name}'. {unknown('site', name, dict.fromkeys(labels))}"
                )
            if keep.any():
                own[name].append(_within_its_span(table.select(keep)))
    return {name: AlreadyRead(source.name, tables) if tables else None for name, tables in own.items()}


def _within_its_span(table: Table) -> Table:
    """A site's rows of a stored run's inputs, without the NaN that pads them to the span of all sites."""
    if not table.is_run_input:
        return table
    numbers = [table.numbers(column) for column in table.columns if column.numeric and column.name != SITE]
    return table.select(np.asarray(np.isfinite(numbers).all(0)))
