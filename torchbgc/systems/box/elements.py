"""Headers such as 'P[3]' and 'P[diatom]', whose brackets would otherwise be taken for units."""

import re
from collections.abc import Mapping

from torchbgc.data.cells import split_header
from torchbgc.data.table import Column, Table
from torchbgc.errors import InputError
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.shapes import Axis, element_name
from torchbgc.systems.box.series import named_columns

_ELEMENT = re.compile(r"([^[]*[^[\s])\[([^]]+)\](.*)")


def name_the_elements(table: Table, equations: Equations) -> None:
    """Give each column for an element of an observed vector that element's name, and its true units."""
    vectors = _axes_by_spelling(equations)
    for column in table.columns:
        match = _ELEMENT.fullmatch(column.title)
        if match and match[1] in vectors and not table.is_stored:
            _rename(column, match, vectors[match[1]], table.source)


def _axes_by_spelling(equations: Equations) -> Mapping[str, tuple[Axis, ...]]:
    """The columns that an element's observation reads, such as its SD, can have elements too."""
    found: dict[str, tuple[Axis, ...]] = {}
    for name, observation in equations.observations.items():
        if part := equations.declared[name].part:
            spellings = [name, *observation.aliases, *(one.column for one in named_columns(observation))]
            found |= {spelling.partition("[")[0]: part.axes for spelling in spellings}
    return found


def _rename(column: Column, match: re.Match[str], axes: tuple[Axis, ...], source: str) -> None:
    whole, within, rest = match.groups()
    keys = [key.strip() for key in within.split(",")]
    places = [_place(key, axis) for key, axis in zip(keys, axes, strict=False)]
    if len(keys) == len(axes) and None not in places:
        column.name = element_name(whole, places)
        if column.units == within.strip():
            column.units = split_header(whole + rest)[1]
    elif all(key.isdecimal() for key in keys):
        last = element_name(whole, [len(axis.labels) - 1 for axis in axes])
        raise InputError(f"{source} has '{column.title}', but elements count from 0, and the last is {last}.")


def _place(key: str, axis: Axis) -> int | None:
    """A whole number is a place, and anything else a label."""
    if key.isdecimal():
        return int(key) if int(key) < len(axis.labels) else None
    return axis.labels.index(key) if key in axis.labels else None
