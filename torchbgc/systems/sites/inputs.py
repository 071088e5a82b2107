"""Share the rows of a run's files out among its sites."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchbgc.data.cells import MISSING_MARKS
from torchbgc.data.files import AlreadyRead, Source
from torchbgc.data.options import Reading
from torchbgc.data.selecting import column_names, restricted, selecting_column
from torchbgc.data.table import Column, Table, Use
from torchbgc.errors import InputError, unknown
from torchbgc.modelling.shapes import SITE
from torchbgc.systems.inputs import Inputs


def _tables(source: Source) -> list[Table]:
    return source.tables if isinstance(source, AlreadyRead) else []


def _site_column(table: Table, inputs: Inputs) -> Column | None:
    """A stored run has its own name for it. A list of sites goes by the usual names."""
    name = inputs.sites if isinstance(inputs.sites, str) and not table.is_stored else SITE
    return selecting_column(table, name, Reading(map=inputs.reading.map))


def _labels(column: Column) -> np.ndarray:
    """For each row. A missing one is ''."""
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
    if isinstance(inputs.sites, str) and tables:
        names = _found_in(restricted(tables, inputs.reading), inputs)
        if not names:
            raise InputError(
                f"--sites: {tables[0].source}: {unknown('column', inputs.sites, column_names(tables))}"
            )
        return names
    given = inputs.sites.split(",") if isinstance(inputs.sites, str) else inputs.sites
    names = [str(name).strip() for name in given]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(
            f"--sites needs a column, or a different name for each site, and not {inputs.sites!r}."
        )
    return names


def _found_in(tables: Sequence[Table], inputs: Inputs) -> list[str]:
    columns = [column for table in tables if (column := _site_column(table, inputs))]
    return [name for name in dict.fromkeys(one for column in columns for one in _labels(column)) if name]


def at_each_site(inputs: Inputs, names: Sequence[str]) -> dict[str, Inputs]:
    """A site with no rows among the observations has none. Forcing with no site serves all."""
    obs = _shared_out(inputs.obs, inputs, names, is_forcing=False)
    forcing = _shared_out(inputs.forcing, inputs, names, is_forcing=True)
    return {name: replace(inputs, obs=obs[name], forcing=forcing[name], sites=None) for name in names}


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
    """A stored run's inputs are NaN outside it."""
    if not table.is_run_input:
        return table
    numbers = [column.values for column in table.columns if column.name != SITE and column.values is not None]
    return table.select(np.asarray(np.isfinite(numbers).all(0)))
