"""An ensemble of water columns from the prior, with synthetic bottles."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array
from torchbgc.systems.base import where_it_ran
from torchbgc.systems.column.bottles import Matched
from torchbgc.systems.column.errors import BottleErrors
from torchbgc.systems.column.groups import bottle_group, forcing_group, state_group
from torchbgc.systems.column.system import ColumnSystem


def simulate_column(system: ColumnSystem, values: Tensor, source: np.random.Generator) -> Findings:
    """The bottles of a single member are stored as data, so that its run can serve as `obs`."""
    model = system.model
    forcing = system.data.forcing
    members = len(values)
    parameters = system.space.complete(values)
    fields = system.daily_fields(parameters)
    groups = {
        "constant_data": forcing_group(model, forcing),
        "states": state_group(system.solver, fields, system.trajectories, DrawAxes.of(1, members)),
    }
    if members == 1 and system.data.bottles:
        bottles = _noisy_bottles(system, parameters, fields, source)
        groups["observed_data"] = bottle_group(model, bottles, forcing.origin)
    accuracy = system.accuracy_findings(parameters)
    problems = []
    if not accuracy.problems and not all(field[..., 0].isfinite().all() for field in fields.values()):
        problems.append("Some values are too large for float32. Use --dtype float64.")
    facts = {"trajectories": len(system.trajectories)}
    return Findings(groups, facts, problems) + accuracy + where_it_ran(system.target)


def _noisy_bottles(
    system: ColumnSystem, parameters: Tensor, fields: Mapping[str, Tensor], source: np.random.Generator
) -> Matched:
    exact = system.sampler({name: field[system.sampler.days] for name, field in fields.items()})
    errors = BottleErrors(system.model, system.bottles)
    noisy = errors.added(exact, errors.draw(parameters, source))
    return replace(
        system.bottles, table=system.bottles.table.assign(value=as_array(noisy[0]), censored=False, above=False)
    )
