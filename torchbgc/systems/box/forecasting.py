"""Carry a run's joint posterior of parameters and final states forward, and score it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.data import calendar
from torchbgc.data.dates import to_days
from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.drift import RandomWalk
from torchbgc.modelling.equations import Equations
from torchbgc.results.diagnostics import crps
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, score_group
from torchbgc.results.run import Run, values_of_paths
from torchbgc.results.vectors import scalars
from torchbgc.systems.base import Paths
from torchbgc.systems.box.accuracy import solver_findings
from torchbgc.systems.box.comparing import forecast_misfit
from torchbgc.systems.box.groups import at_observations, state_group
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.box.timeline import Timeline
from torchbgc.systems.inputs import Inputs
from torchbgc.workers import Workers


class _Members(NamedTuple):
    parameters: Tensor
    keys: Tensor
    start: Tensor


def onward_timeline(equations: Equations, inputs: Inputs, run: Run) -> Timeline:
    """From the run's last time to `inputs.end`, on the run's own axis."""
    last = run["states"]["time"].values[-1]
    dated = last.dtype.kind == "M"
    reading = inputs.reading
    if dated:
        origin = reading.origin or run.settings["origin"]
        reading = replace(reading, origin=origin)
        last = calendar.counted(to_days(last), np.datetime64(origin), equations.model.time_unit)
    start = float(last)
    timeline = build_timeline(
        equations, inputs.obs, inputs.forcing, start, inputs.end, reading, keep_start=False
    )
    if len(timeline.grid) < 2:
        raise InputError(f"--until must be after the end of the run, which is {timeline.describe(start)}.")
    if inputs.forcing is None and timeline.from_climatology and not run.settings["climatology"]:
        raise InputError(
            "The run used forcing from a file, so its forecast needs --forcing that reaches --until."
        )
    if timeline.origin is not None and not dated and reading.origin is None:
        raise InputError(
            f"The new files have dates, but the run counts plain {timeline.unit}s. "
            f"Give the date of {timeline.unit} 0 with --origin."
        )
    return timeline


def forecast_box(
    system: BoxSystem, run: Run, members: int, seed: int, workers: Workers, changed: Collection[str] = ()
) -> Findings:
    """Each of the run's paths goes on equally often. Those from its prior go on too, as a baseline.

    `changed` names the parameters that a scenario has given new values.
    """
    equations = system.equations
    timeline = system.timeline
    repeats = math.ceil(members / (run["states"].sizes["chain"] * run["states"].sizes["draw"]))

    def members_from(parameter_group: str, path_group: str) -> _Members:
        last = scalars(run[path_group].isel(time=-1, drop=True))
        values = values_of_paths(run, parameter_group, last, system.space.names)
        parameters = system.space.complete(torch.tensor(values, dtype=torch.float64))
        start = _final_states(system, last, parameters, changed).repeat(repeats, 1)
        parameters = parameters.repeat(repeats, 1)
        keys = draw_keys(random_source(seed, "forecast", parameter_group), len(parameters))
        return _Members(parameters, keys, start)

    def carried(members: _Members) -> Paths:
        states = workers.spread(BoxSystem.simulate, system, *members)
        return Paths(states, members.parameters, DrawAxes.of(1, len(members.keys)))

    source = random_source(seed, "score")
    onward = members_from("posterior" if "posterior" in run else "prior", "states")
    paths = carried(onward)
    groups = system.path_groups(paths, seed)
    forecasts = {"": at_observations(equations, timeline, paths, source)}
    if "prior_states" in run:
        baseline = carried(members_from("prior", "prior_states"))
        groups["prior_predictions"] = state_group(equations, timeline, baseline)
        forecasts["prior_"] = at_observations(equations, timeline, baseline, source)
    groups["scores"] = _scores(timeline, forecasts)

    failed = int(paths.states[-1, 0].isnan().sum())
    facts = {"members": len(paths.parameters), "failed_members": failed}
    notes = [f"The solve failed for {failed:,} members, which the bands leave out."] if failed else []
    accuracy = solver_findings(system, onward.parameters, onward.keys, with_data=False, start=onward.start)
    return (
        Findings(groups, facts, notes=notes)
        + accuracy
        + system.input_findings()
        + forecast_misfit(system, paths, seed)
    )


def _final_states(system: BoxSystem, last: xr.Dataset, parameters: Tensor, changed: Collection[str]) -> Tensor:
    """As [paths, states].

    A drift that the run lacks starts from its parameter. So does a random walk whose parameter has changed,
    since it would otherwise never feel the change.
    """
    equations = system.equations
    model = equations.model
    states = {
        name: torch.zeros_like(parameters.sum(1)) for name in equations.states if name not in equations.declared
    }
    states |= {
        name: torch.tensor(last[name].values.ravel(), dtype=torch.float64)
        for name in equations.states
        if name in last
    }
    for name, drift in model.drifting.items():
        path = equations.paths[name]
        centre = drift.centre or name
        if (
            path not in states
            or isinstance(drift, RandomWalk)
            and {centre, centre.partition("[")[0]} & set(changed)
        ):
            states[path] = parameters[:, list(model.parameters).index(centre)]
    for name in set(equations.states) - states.keys():
        raise InputError(f"The run holds no state {name}, so it was made with another model.")
    return torch.stack([states[name] for name in equations.states], 1)


def _scores(timeline: Timeline, forecasts: Mapping[str, Mapping[str, Tensor]]) -> xr.Dataset:
    """A row for each variable. The keys of `forecasts` are the prefixes of their columns."""
    rows = {}
    for name, series in timeline.observations.items():
        measured = ~series.censored
        if not measured.any():
            continue
        y = series.values[measured]
        row = {"count": measured.sum()}
        for prefix, drawn in forecasts.items():
            members = as_array(drawn[name])[measured].T
            low, high = np.nanquantile(members, [0.025, 0.975], axis=0)
            row[f"{prefix}inside_95"] = ((low <= y) & (y <= high)).sum()
            row[f"{prefix}crps"] = crps(members, y).mean()
        rows[name] = row
    return score_group(rows)
