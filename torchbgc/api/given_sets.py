"""An ensemble at the parameter sets that the user gives."""

import numpy as np
import torch
from torch import Tensor

from torchbgc.api.loading import fixed_values
from torchbgc.data.files import Source
from torchbgc.data.parameter_sets import ParameterSets
from torchbgc.data.parameters import given_parameters
from torchbgc.errors import InputError, unknown, warn
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.families import Flat
from torchbgc.modelling.space import ParameterSpace

#: A run's draws are thinned to so many members unasked, which is enough for a 95% band.
_MEMBERS_FROM_A_RUN = 1000


def with_room_for(
    model: Configurable, sets: ParameterSets, params: Source
) -> tuple[Configurable, ParameterSets]:
    """A fixed parameter that the sets vary is freed. One that `params` fixes leaves the sets instead."""
    kept_fixed = set(given_parameters(params, model))
    table = sets.table[[name for name in sets.table if not {name, name.partition("[")[0]} & kept_fixed]]
    names = list(table)
    now = fixed_values(model)
    for name, then in (sets.fixed_in_the_run or {}).items():
        if name in model.parameters and name not in kept_fixed and now.get(name) != then:
            warn(f"The run held {name} at {then}, and this simulation does not. To do so, set it.")
    parameters = model._table_for(names)
    fixed = [name for name in names if parameters[name].prior is None]
    return model._with(parameters=parameters).with_priors(dict.fromkeys(fixed, Flat())), sets._replace(
        table=table
    )


def values_for(space: ParameterSpace, sets: ParameterSets, members: int) -> Tensor:
    """[members, free]. Each row has a member, or if more than one are asked for, they are spread evenly."""
    rows = len(sets.table)
    if members == 1:
        members = rows if sets.fixed_in_the_run is None else min(rows, _MEMBERS_FROM_A_RUN)
    table = sets.table.iloc[np.arange(members) * rows // members]
    values = space.typical().repeat(members, 1)
    used = set()
    for column, (name, parameter) in enumerate(space.free.items()):
        given = parameter.part.whole if name not in table and parameter.part else name
        if given in table:
            values[:, column] = torch.tensor(table[given].to_numpy())
            used.add(given)
    if unused := set(table) - used:
        raise InputError(unknown("parameter of this simulation", min(unused), space.names))
    return values


def notes_on(space: ParameterSpace, sets: ParameterSets) -> list[str]:
    absent = [
        name
        for name, parameter in space.free.items()
        if name not in sets.table and not (parameter.part and parameter.part.whole in sets.table)
    ]
    return [f"The sets have no {', '.join(absent)}, so the typical values stand in."] if absent else []
