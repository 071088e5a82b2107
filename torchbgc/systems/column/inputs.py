"""From files to a water column's forcing, and the bottles that it reaches."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock, common_clock
from torchbgc.data.files import describe_source
from torchbgc.data.matching import check_names
from torchbgc.errors import InputError, ModelError
from torchbgc.modelling.column import ColumnModel, Profile
from torchbgc.modelling.locating import place_of
from torchbgc.systems.base import Provenance
from torchbgc.systems.column.bottles import Matched, bottle_table, match, read_bottles
from torchbgc.systems.column.forcing import FIELDS, ColumnForcing, column_forcing, read_sections
from torchbgc.systems.column.sections import open_forcing
from torchbgc.systems.column.trajectories import BUNDLES, subpolar_trajectories
from torchbgc.systems.inputs import Inputs

#: Made-up events begin this far into the run, when the initial profiles no longer decide what they show.
_FIRST_EVENT = 0.4
#: The depths of made-up bottles in a column of 150 m. Most lie where the light is.
_USUAL_DEPTHS = np.array([5, 15, 30, 50, 75, 100])


class ColumnData(NamedTuple):
    forcing: ColumnForcing
    #: None if there are no observations, and the trajectories have no places to make some up at.
    bottles: Matched | None
    provenance: Provenance


def read_column(
    model: ColumnModel, inputs: Inputs, simulating: bool = False, onward: bool = False
) -> ColumnData:
    """With no forcing, a simulation takes the built-in trajectories, and a fit looks in `obs`.

    A forecast goes `onward` from its start to its end, even under forcing that repeats.
    """
    for name, profile in model.observed.items():
        if not isinstance(profile, Profile):
            raise ModelError(f"{place_of(type(model))}\nIn a column, observed['{name}'] must be a Profile.")
    reading = inputs.reading
    check_names(reading, [*model.observed, *FIELDS])
    in_forcing = []
    if reading.where and inputs.forcing is not None:
        fields = open_forcing(inputs.forcing)
        in_forcing = [str(name) for name in (*fields.variables, *fields.dims)]
    observed, note = ({}, "") if inputs.obs is None else read_bottles(model, inputs.obs, reading, in_forcing)

    source = inputs.obs if inputs.forcing is None else inputs.forcing
    source_name = describe_source(source)
    if simulating and inputs.forcing is None:
        source = subpolar_trajectories(model.trajectories)
        source_name = "built-in trajectories"
    try:
        sections = read_sections(source, reading)
    except InputError as error:
        if inputs.forcing is not None:
            raise
        raise InputError(f"{model.name} needs --forcing. {error}") from None

    timed = [section.times for section in sections.values() if section.times]
    clock = common_clock([*observed.values(), *timed], reading)
    forcing = column_forcing(model, sections, source_name, clock, (inputs.start, inputs.end), reading)
    if onward and forcing.period:
        forcing = forcing.unrolled(clock.moment(inputs.start, "start"), clock.moment(inputs.end, "until"))
    table = None
    if observed:
        table = bottle_table(observed, clock)
    elif simulating:
        table = _made_up_bottles(model, forcing)
    bottles = None if table is None else match(table, forcing, model, Clock(forcing.origin))

    notes = [note] if note else []
    notes += forcing.notes
    if bottles:
        notes += bottles.notes
    return ColumnData(forcing, bottles, Provenance(notes, forcing.origin))


def _made_up_bottles(model: ColumnModel, forcing: ColumnForcing) -> pd.DataFrame | None:
    """Events spread over the trajectories and the later part of the run."""
    trajectories = forcing.par.shape[1]
    if trajectories > 1 and not np.isfinite(forcing.latitude + forcing.longitude).all():
        return None
    days = np.ceil(np.linspace(_FIRST_EVENT, 1, BUNDLES) * (len(forcing.grid) - 1)).astype(int)
    followed = np.arange(BUNDLES) * trajectories // BUNDLES
    events = pd.DataFrame(
        {
            "event": range(BUNDLES),
            "time": forcing.grid[days],
            "latitude": forcing.latitude[days, followed],
            "longitude": forcing.longitude[days, followed],
            "value": 1.0,
            "censored": False,
            "above": False,
        }
    )
    depths = pd.DataFrame({"depth": model.depth / 150 * _USUAL_DEPTHS})
    variables = pd.DataFrame({"variable": list(model.observed)})
    return variables.merge(events, how="cross").merge(depths, how="cross")
