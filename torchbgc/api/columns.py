"""`simulate` and `fit` for water columns."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.job import Job
from torchbgc.api.paths import where_it_ran
from torchbgc.data.clock import Clock, common_clock
from torchbgc.data.files import describe_source
from torchbgc.data.variables import check_names
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.profiles import ProfileCost
from torchbgc.likelihoods.standardise import normality
from torchbgc.methods.least_squares import Box, Estimate, fit_profiles
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.checkpoint import digest
from torchbgc.results.groups import draw_axes, labels, parameter_group, score_group, time_axis
from torchbgc.results.run import Run
from torchbgc.systems.box.backends import make_column
from torchbgc.systems.column.bottles import Matched, bottle_table, match, read_bottles
from torchbgc.systems.column.forcing import FIELDS, ColumnForcing, column_forcing, read_sections
from torchbgc.systems.column.solver import ColumnSolver
from torchbgc.systems.column.trajectories import BUNDLES, subpolar_trajectories

_DEPTH = {"units": "m", "positive": "down"}


def _made_up_bottles(model: Any, forcing: ColumnForcing) -> pd.DataFrame:
    """Events spread over the trajectories and the later 60% of the run, with six depths each."""
    days = np.ceil(np.linspace(0.4, 1, BUNDLES) * (len(forcing.grid) - 1)).astype(int)
    paths = np.arange(BUNDLES) * forcing.par.shape[1] // BUNDLES
    events = pd.DataFrame({"event": range(BUNDLES), "time": forcing.grid[days]})
    events = events.assign(
        latitude=forcing.latitude[days, paths], longitude=forcing.longitude[days, paths], value=1.0
    )
    depths = pd.DataFrame({"depth": model.depth / 150 * np.array([5, 15, 30, 50, 75, 100])})
    return (
        pd.DataFrame({"variable": list(model.observed)}).merge(events, how="cross").merge(depths, how="cross")
    )


def column_inputs(job: Job) -> tuple[ColumnForcing, Matched | None]:
    model, reading = job.model, job.reading
    check_names(reading, [*model.observed, *FIELDS])
    found, note = ({}, "") if job.obs is None else read_bottles(model, job.obs, reading)
    source, name = job.forcing, describe_source(job.forcing)
    if source is None and job.command == "simulate":
        source, name = subpolar_trajectories(model.trajectories), "built-in trajectories"
    elif source is None:
        source, name = job.obs, describe_source(job.obs)
    try:
        sections = read_sections(source, reading)
    except InputError as error:
        raise InputError(
            f"{model.name} needs --forcing. {error}" if job.forcing is None else str(error)
        ) from None
    clock = common_clock(
        [*found.values(), *(section.times for section in sections.values() if section.times)], reading
    )
    forcing = column_forcing(model, sections, name, clock, (job.start, job.end), reading)
    placed = forcing.par.shape[1] == 1 or np.isfinite(forcing.latitude + forcing.longitude).all()
    table = bottle_table(found, clock) if found else _made_up_bottles(model, forcing) if placed else None
    matched = None if table is None else match(table, forcing, model.depth, Clock(forcing.origin))
    job.report_reading([note] * bool(note) + forcing.notes + (matched.notes if matched else []), forcing.origin)
    return forcing, matched


def _forcing_group(model: Any, forcing: ColumnForcing) -> xr.Dataset:
    """In a form that can be read as forcing again."""
    daily, start = ("time", "trajectory"), ("trajectory", "depth")
    fields: dict[str, Any] = {
        "temperature": ((*daily, "depth"), forcing.temperature),
        "par": (daily, forcing.par),
    }
    fields |= {"diffusivity": ((*daily, "depth_between"), forcing.diffusivity / 86400)}
    fields |= {name: (start, getattr(forcing, name)) for name in ("nitrate", "phytoplankton")}
    if forcing.bottom_nitrate is not None:
        nitrate = np.tile(forcing.nitrate, (len(forcing.grid), 1, 1))
        nitrate[..., -1] = forcing.bottom_nitrate
        fields["nitrate"] = ((*daily, "depth"), nitrate)
    fields |= {
        n: (daily, getattr(forcing, n))
        for n in ("sea_bed", "latitude", "longitude")
        if np.isfinite(getattr(forcing, n)).all()
    }
    axes = {
        "depth": ("depth", model.midpoints, _DEPTH),
        "depth_between": ("depth_between", model.widths.cumsum()[:-1], _DEPTH),
    }
    variables = {
        name: (dims, values.astype("float32"), {"units": FIELDS[name].units})
        for name, (dims, values) in fields.items()
    }
    return xr.Dataset(variables, axes | {"time": time_axis("time", forcing.grid, forcing.origin)})


def _bottle_group(model: Any, table: pd.DataFrame, origin: Any) -> xr.Dataset:
    variables = {}
    axes: dict[str, Any] = {}
    for name, rows in table.groupby("variable", sort=False):
        dim = f"bottle_{name}"
        variables[name] = (dim, rows["value"].to_numpy(), labels(model.observed[name]))
        axes |= {
            f"time_{name}": time_axis(dim, rows["time"].to_numpy(), origin),
            f"depth_{name}": (dim, rows["depth"].to_numpy(), _DEPTH),
        }
        axes |= {
            f"{c}_{name}": (dim, rows[c].to_numpy())
            for c in ("event", "latitude", "longitude")
            if rows[c].notna().all()
        }
    return xr.Dataset(variables, axes)


def _state_group(solver: ColumnSolver, parameters: Tensor, trajectories: np.ndarray) -> xr.Dataset:
    model, forcing, days = solver.model, solver.forcing, np.arange(len(solver.forcing.grid))
    wet, declared = solver.wet[forcing.row(days)][:, None], {**model.observed, **model.tracers}
    fields = solver.observable(solver.run(parameters, days.tolist()), parameters)
    dims = ("chain", "draw", "trajectory", "time", "depth")
    variables = {
        name: (
            dims,
            torch.where(wet, field, torch.nan).permute(1, 2, 0, 3)[None].cpu().numpy(),
            labels(declared[name]),
        )
        for name, field in fields.items()
    }
    axes = {
        "trajectory": trajectories,
        "time": time_axis("time", forcing.grid, forcing.origin),
        "depth": ("depth", model.midpoints, _DEPTH),
    }
    return xr.Dataset(variables, draw_axes(1, len(parameters)) | axes)


def simulate_column(job: Job, members: int) -> Run:
    model, (forcing, matched), source = job.model, column_inputs(job), random_source(job.seed, "simulate")
    solver = make_column(model, forcing, job.compute.target())
    space = ParameterSpace(model.parameters, solver.target.device)
    values = space.typical()[None] if members == 1 else space.draw(source, members)
    groups = {
        "prior": parameter_group(space.free, values[None]),
        "constant_data": _forcing_group(model, forcing),
    }
    groups["states"] = _state_group(solver, space.complete(values), np.arange(solver.trajectories))
    if members == 1 and matched:
        exact, table = (
            ProfileCost(model, forcing, matched, job.compute).predict(values)[0].cpu().numpy(),
            matched.table,
        )
        profiles = [model.observed[name] for name in table["variable"]]
        errors = source.standard_normal(len(table)) * [profile.error for profile in profiles]
        noisy = np.where([profile.logarithmic for profile in profiles], exact * np.exp(errors), exact + errors)
        groups["observed_data"] = _bottle_group(model, table.assign(value=noisy), forcing.origin)
    broken = not np.isfinite(groups["states"].isel(time=-1, depth=0).to_dataarray()).all()
    facts = {"members": members, "trajectories": solver.trajectories, **where_it_ran(solver)}
    return job.finish(
        "column", groups, {"members": members}, facts, ["The rates gave values that are not finite."] * broken
    )


def _problems(cost: ProfileCost, found: Estimate) -> list[str]:
    names, problems = np.array(cost.names), []
    if not found.converged:
        problems.append("The descent did not converge. Go on with --resume and more --steps.")
    if len(edge := names[np.abs(found.unit - 0.5) > 0.495]):
        problems.append(
            f"At a bound, where standard errors do not hold: {', '.join(edge)}. Widen the range with --prior, "
            "or fix them with --set."
        )
    if len(loose := names[~(found.covariance.diagonal() < 0.2**2)]):
        problems.append(
            f"Not identified: {', '.join(loose)}. The data leave most of their range open, so fix them with "
            "--set."
        )
    return problems


def _estimate_groups(cost: ProfileCost, found: Estimate, seed: int) -> dict[str, xr.Dataset]:
    box, sd = Box(cost.space), np.sqrt(found.covariance.diagonal())
    draws = (
        random_source(seed, "draws")
        .multivariate_normal(found.unit, found.covariance, 2000, check_valid="ignore")
        .clip(0, 1)
    )
    table = {"estimate": box.values(found.unit).cpu().numpy(), "standard_error": sd * box.slopes(found.unit)}
    variables: dict[str, Any] = {name: ("parameter", column) for name, column in table.items()}
    variables |= {
        "correlation": (("parameter", "other"), found.covariance / np.outer(sd, sd)),
        "cost_of_start": ("start", found.costs),
    }
    estimate = xr.Dataset(variables, {"parameter": cost.names, "other": cost.names})
    return {"estimate": estimate, "posterior": parameter_group(cost.space.free, box.values(draws)[None])}


def fit_column(job: Job, restarts: int, steps: int) -> Run:
    forcing, matched = column_inputs(job)
    assert matched is not None
    cost, table = ProfileCost(job.model, forcing, matched, job.compute), matched.table
    if not cost.names:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one with --prior.")
    defaults = cost.space.typical()[None]
    data = digest(
        table["value"],
        table["depth"],
        matched.days,
        matched.trajectories,
        forcing.temperature,
        forcing.par,
        forcing.diffusivity,
    )
    start = cost.solver.run(cost.space.complete(defaults), [1 - forcing.spin_up_days])
    identity = job.identity(
        data,
        digest(start.mean((2, 3, 4)).cpu().numpy().round(3)),
        standardise=job.model.standardise,
        steps_per_day=job.model.steps_per_day,
    )
    found = fit_profiles(cost, restarts, steps, job.seed, job.checkpoint, identity, job.progress)
    best = Box(cost.space).values(found.unit)[None]
    predicted, observed = (
        cost.predict(torch.cat([best, defaults])),
        cost.standardised(best.new_tensor(table["value"].to_numpy())),
    )
    residual, before = (cost.standardised(predicted) - observed).cpu().numpy()
    columns = {
        "model": predicted[0].cpu().numpy(),
        "standardised": observed.cpu().numpy(),
        "residual": residual,
    }
    columns |= {"observed": table["value"].to_numpy()}
    places = {
        c: ("bottle", table[c].to_numpy(str if c == "variable" else None))
        for c in ("variable", "depth", "event")
    }
    places = {"quantity" if name == "variable" else name: place for name, place in places.items()}
    scores = {
        name: {"cost": np.mean(residual[rows] ** 2), "cost_at_start": np.mean(before[rows] ** 2)}
        | normality(cost.scales[name], columns["observed"][rows])
        for name, rows in cost.rows.items()
    }
    groups = _estimate_groups(cost, found, job.seed) | {
        "bottles": xr.Dataset(
            {name: ("bottle", c) for name, c in columns.items()},
            places | {"time": time_axis("bottle", table["time"].to_numpy(), forcing.origin)},
        ),
        "scores": score_group(scores),
        "states": _state_group(cost.solver, cost.space.complete(best), cost.used),
        "observed_data": _bottle_group(job.model, table, forcing.origin),
        "constant_data": _forcing_group(job.model, forcing),
    }
    notes = [f"{name} was standardised by {scale.method}." for name, scale in cost.scales.items()] + [
        f"{n.capitalize()}." for n in matched.notes
    ]
    notes += [
        f"The model misses {name} by {row['cost'] ** 0.5:.0f} times its scatter. Free more parameters with "
        "--prior."
        for name, row in scores.items()
        if row["cost"] > 3**2
    ]
    notes.append(
        f"{int((found.costs < 1.02 * found.costs.min()).sum())} of {restarts} starts came within 2% of the "
        "lowest cost."
    )
    facts = {
        "cost": float(np.mean(residual**2)),
        "cost_at_start": float(np.mean(before**2)),
        "events": len(matched.days),
        "trajectories": len(cost.used),
    }
    return job.finish(
        "least-squares",
        groups,
        {"restarts": restarts, "steps": steps},
        facts | where_it_ran(cost),
        _problems(cost, found),
        notes,
    )
