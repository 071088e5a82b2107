"""An ensemble of water columns from the prior, with synthetic bottles."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from torch import Tensor

from torchbgc.kernels.philox import random_source
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, parameter_group
from torchbgc.systems.base import where_it_ran
from torchbgc.systems.column.groups import bottle_group, forcing_group, state_group
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.prior import ensemble_values


def simulate_column(system: ColumnSystem, members: int, seed: int) -> Findings:
    """The bottles of a single member are stored as data, so that its run can serve as `obs`."""
    model = system.model
    forcing = system.data.forcing
    source = random_source(seed, "simulate")
    values = ensemble_values(system.space, members, source)
    parameters = system.space.complete(values)
    fields = system.daily_fields(parameters)
    groups = {
        "prior": parameter_group(system.space.free, values[None]),
        "constant_data": forcing_group(model, forcing),
        "states": state_group(system.solver, fields, system.trajectories, DrawAxes.of(1, members)),
    }
    if members == 1 and system.data.bottles:
        groups["observed_data"] = bottle_group(model, _noisy_bottles(system, fields, source), forcing.origin)
    accuracy = system.accuracy_findings(parameters)
    problems = []
    if not accuracy.problems and not all(field[..., 0].isfinite().all() for field in fields.values()):
        problems.append("Some values are too large for float32. Use --dtype float64.")
    facts = {"members": members, "trajectories": len(system.trajectories)}
    return Findings(groups, facts, problems) + accuracy + where_it_ran(system.target)


def _noisy_bottles(
    system: ColumnSystem, fields: Mapping[str, Tensor], source: np.random.Generator
) -> pd.DataFrame:
    table = system.bottles.table
    exact = as_array(system.sampler({name: field[system.sampler.days] for name, field in fields.items()})[0])
    profiles = [system.model.observed[name] for name in table["variable"]]
    errors = source.standard_normal(len(table)) * [profile.error for profile in profiles]
    logarithmic = [profile.logarithmic for profile in profiles]
    return table.assign(value=np.where(logarithmic, exact * np.exp(errors), exact + errors))
