"""Headers such as 'P[3]' and 'P[diatom]', whose brackets would otherwise be taken for units."""

import re
from collections.abc import Collection, Mapping

from torchbgc.data.cells import split_header
from torchbgc.data.table import Column, Table, plain
from torchbgc.errors import InputError, warn
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.shapes import Axis, element_name
from torchbgc.systems.box.series import named_columns

_ELEMENT = re.compile(r"([^[]*[^[\s])\[([^]]+)\](.*)")


def name_the_elements(table: Table, equations: Equations) -> None:
    """Give each column for an element of an observed vector that element's name, and its true units."""
    vectors = _axes_by_spelling(equations)
    for column in table.columns:
        match = _ELEMENT.fullmatch(column.title)
        if match and not table.is_stored and (whole := _spelt_as(match[1], vectors)):
            _rename(column, whole, match, vectors[whole], table.source)


def _spelt_as(written: str, known: Collection[str]) -> str | None:
    """An exact spelling beats one in another case or punctuation."""
    return written if written in known else next((one for one in known if plain(one) == plain(written)), None)


def _axes_by_spelling(equations: Equations) -> Mapping[str, tuple[Axis, ...]]:
    """The columns that an element's observation reads, such as its SD, can have elements too."""
    found: dict[str, tuple[Axis, ...]] = {}
    for name, observation in equations.observations.items():
        if part := equations.declared[name].part:
            spellings = [name, *observation.aliases, *(one.column for one in named_columns(observation))]
            found |= {spelling.partition("[")[0]: part.axes for spelling in spellings}
    return found


def _rename(column: Column, whole: str, match: re.Match[str], axes: tuple[Axis, ...], source: str) -> None:
    _, within, rest = match.groups()
    keys = [key.strip() for key in within.split(",")]
    places = [_place(key, axis) for key, axis in zip(keys, axes, strict=False)]
    if len(keys) == len(axes) and None not in places:
        column.name = element_name(whole, places)
        if column.units == within.strip():
            column.units = split_header(whole + rest)[1]
    elif all(key.isdecimal() for key in keys):
        last = element_name(whole, [len(axis.labels) - 1 for axis in axes])
        raise InputError(f"{source} has '{column.title}', but elements count from 0, and the last is {last}.")
    else:
        warn(f"{source}: '{column.title}' names no element of {whole}, and was not used.", of_data=True)


def _place(key: str, axis: Axis) -> int | None:
    """A whole number is a place, and anything else a label."""
    if key.isdecimal():
        return int(key) if int(key) < len(axis.labels) else None
    labels = [one if isinstance(one, str) else "" for one in axis.labels]
    label = _spelt_as(key, labels)
    return labels.index(label) if label else None
