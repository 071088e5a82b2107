"""Carry a column's run forward, and score it.

A column has no noise, so its parameters settle its state. Each member is solved again up to the run's end, on
the forcing that the run holds. So a forecast can follow any trajectory, whichever were stored.
"""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.data.clock import Clock
from torchbgc.data.forcing import TIME_TOLERANCE
from torchbgc.data.options import Reading
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.column import ColumnModel
from torchbgc.results.diagnostics import crps
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, score_group
from torchbgc.results.misfit import misfit
from torchbgc.results.run import Run
from torchbgc.systems.base import where_it_ran
from torchbgc.systems.column.comparing import compare_bottles, predictive_moments
from torchbgc.systems.column.control import Choice, accuracy_of
from torchbgc.systems.column.ensemble import left_out, room_for
from torchbgc.systems.column.errors import BottleErrors
from torchbgc.systems.column.events import kilometres
from torchbgc.systems.column.forcing import ColumnForcing
from torchbgc.systems.column.groups import forcing_group, state_group
from torchbgc.systems.column.inputs import ColumnData, read_column
from torchbgc.systems.column.sampling import BottleSampler
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs

#: Each member's bottles are drawn with their errors so often that there are about this many of each.
_DRAWS_OF_A_BOTTLE = 2000
#: Members are solved this many at a time, which bounds the memory and still fills the lanes of two cores.
_AT_ONCE = 16
#: In km. New forcing may begin a day late, and water seldom drifts further in a day.
_LONGEST_JUMP = 100


def onward_data(model: ColumnModel, inputs: Inputs, run: Run) -> ColumnData:
    """From the run's last day to `inputs.end`, on the run's own axis. Forcing that repeats goes on."""
    past = _past_data(model, run).forcing
    reading = inputs.reading
    if past.origin is not None:
        reading = replace(reading, origin=str(past.origin))
    clock = Clock(past.origin, reading.date_order)
    start = float(past.grid[-1])
    if clock.moment(inputs.end, "until") < start + 1 - TIME_TOLERANCE:
        raise InputError(
            f"--until must be a day or more after the run, which is {clock.span(past.grid[0], start)}."
        )
    if inputs.forcing is None and not past.period:
        raise InputError(
            "The run's forcing does not repeat, so its forecast needs --forcing that reaches --until."
        )
    if inputs.forcing is None:
        model = _as_stored(model, run)
    forcing = run if inputs.forcing is None else inputs.forcing
    data = read_column(model, Inputs(inputs.obs, forcing, start, inputs.end, reading), onward=True)
    if inputs.forcing is not None:
        _require_the_same_trajectories(past, data.forcing)
    return data


def _require_the_same_trajectories(past: ColumnForcing, onward: ColumnForcing) -> None:
    rule = "It must continue the same ones, in the same order."
    count, new_count = past.par.shape[1], onward.par.shape[1]
    if new_count != count:
        raise InputError(f"The run has {count} trajectories, and the new forcing has {new_count}. {rule}")
    jumps = kilometres(past.latitude[-1], past.longitude[-1], onward.latitude[0], onward.longitude[0])
    if count > 1 and (jumps > _LONGEST_JUMP).any():
        worst = np.nanargmax(jumps)
        raise InputError(
            f"Trajectory {worst} of the new forcing begins {jumps[worst]:,.0f} km from where the run's ends. "
            f"{rule}"
        )


def forecast_column(system: ColumnSystem, as_run: ColumnModel, run: Run, members: int, seed: int) -> Findings:
    """`as_run` is the model before any scenario."""
    if (as_run.layers, as_run.depth, list(as_run.tracers)) != (
        system.model.layers,
        system.model.depth,
        list(system.model.tracers),
    ):
        raise InputError("A column's forecast needs the layers, the depth and the tracers of its run.")
    drawn = _draws(run, room_for(system, members).members)
    room = room_for(system, drawn.sizes["member"])
    bottles = system.data.bottles
    at_bottles = np.zeros(0, int) if bottles is None else bottles.trajectories[bottles.trajectories >= 0]
    needed = np.union1d(room.trajectories, at_bottles)
    past = ColumnSystem(as_run, _past_data(as_run, run), system.compute, True).of_trajectories(needed)
    onward = system.of_trajectories(needed)
    parameters = _parameters(onward, drawn)
    sampler = bottles and BottleSampler(onward.solver, bottles, needed)
    shown = np.searchsorted(needed, room.trajectories)

    lots = []
    predicted = []
    choices: list[Choice] = []
    for then, now in zip(_parameters(past, drawn).split(_AT_ONCE), parameters.split(_AT_ONCE), strict=True):
        start = past.control.run(past.solver.table(then), past.control.checked[-1:])[:, 0]
        table = onward.solver.table(now)
        profiles, chosen = onward.control.run_from(table, start)
        fields = onward.solver.observable(profiles, table)
        lots.append({name: field[:, :, shown].to(system.dtype) for name, field in fields.items()})
        choices += chosen
        if sampler:
            predicted.append(sampler({name: fields[name][sampler.days] for name in sampler.rows}))

    fields = {name: torch.cat([lot[name] for lot in lots], 1) for name in lots[0]}
    solver = system.of_trajectories(room.trajectories).solver
    groups = {
        "states": state_group(solver, fields, room.trajectories, DrawAxes.of(1, len(parameters))),
        "constant_data": forcing_group(system.model, system.data.forcing),
    }
    findings = Findings(groups, {"members": len(parameters)}, notes=left_out(system, room)) + accuracy_of(
        choices
    )
    if bottles is None:
        return findings + where_it_ran(system.target)
    return findings + system.input_findings() + _scored(system, torch.cat(predicted), parameters, seed)


def _as_stored(model: ColumnModel, run: Run) -> ColumnModel:
    """A run holds nitrate for each day only if the bottom layer's was held."""
    is_held = "time" in run["constant_data"]["nitrate"].dims
    return model if is_held else model._with(bottom_nitrate="free")


def _past_data(model: ColumnModel, run: Run) -> ColumnData:
    origin = run.settings["origin"]
    data = read_column(_as_stored(model, run), Inputs(forcing=run, reading=Reading(origin=origin)))
    return data._replace(bottles=None)


def _draws(run: Run, members: int) -> xr.Dataset:
    """Evenly spaced ones, along `member`. A run with no free parameters has one."""
    groups = [run[name] for name in ("posterior", "prior") if name in run]
    if not groups:
        return xr.Dataset(coords={"member": [0]})
    drawn = groups[0].stack(member=("chain", "draw"))
    count = drawn.sizes["member"]
    return drawn.isel(member=np.linspace(0, count - 1, min(members, count)).astype(int))


def _parameters(system: ColumnSystem, drawn: xr.Dataset) -> Tensor:
    values = np.empty((drawn.sizes["member"], len(system.space)))
    for column, name in enumerate(system.space.names):
        values[:, column] = drawn[name].values
    return system.space.complete(torch.from_numpy(values))


def _scored(system: ColumnSystem, predicted: Tensor, parameters: Tensor, seed: int) -> Findings:
    """`predicted` is [members, bottles]. Censored values get no score."""
    errors = BottleErrors(system.model, system.bottles)
    source = random_source(seed, "score")
    rounds = range(max(1, _DRAWS_OF_A_BOTTLE // len(parameters)))
    drawn = as_array(torch.cat([errors.added(predicted, errors.draw(parameters, source)) for _ in rounds]))
    scores = {}
    for name, rows in system.sampler.rows.items():
        measured = rows[~as_array(errors.censored)[rows]]
        if len(measured):
            y = system.bottles.values_or_limits[measured]
            low, high = np.nanquantile(drawn[:, measured], [0.025, 0.975], axis=0)
            inside = ((low <= y) & (y <= high)).sum()
            scores[name] = {"count": len(y), "inside_95": inside, "crps": crps(drawn[:, measured], y).mean()}
    compared = compare_bottles(system, *predictive_moments(errors, predicted, parameters))
    problems = [words for variable in compared if (words := misfit(variable, independent=False))]
    assumed = [name for name in scores if f"error_sd_{name}" not in system.model.parameters]
    note = (
        f"The run inferred no error for {', '.join(assumed)}, so the scores take the SD that the model states. "
        "`sample` infers the errors of the variables that it has bottles of."
    )
    return Findings(
        {"scores": score_group(scores)}, problems=problems, notes=[note] if assumed else [], checks=["fit"]
    )
