"""A box's inputs and paths, as the groups of a result."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.data.formats.stored_run import limit_marks
from torchbgc.data.names import stored_beside
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.equations import CLOCK, Equations
from torchbgc.modelling.from_data import FromData
from torchbgc.modelling.noise import SourceNoise
from torchbgc.modelling.values import Row
from torchbgc.results.findings import Groups
from torchbgc.results.groups import Array, DrawAxes, as_array, labels
from torchbgc.results.vectors import gathered
from torchbgc.systems.base import Paths
from torchbgc.systems.box.timeline import Series, Timeline

#: Outputs are worked out for so many members and times at once, which keeps their arithmetic in the cache.
_NUMBERS_AT_ONCE = 2**16


def input_groups(equations: Equations, timeline: Timeline) -> Groups:
    """The observations and the forcing, as the run used them."""
    values = {name: series.values for name, series in timeline.observations.items()}
    observed = observation_group(equations, timeline, values)
    for name, series in timeline.observations.items():
        if len(series.times):
            if series.censored.any():
                observed[f"{name}_censored"] = (f"time_{name}", limit_marks(series.censored, series.above))
            observed.coords.update(_beside_the_values(equations, name, series))
            if (effort := getattr(equations.observations[name], "effort", None)) is not None:
                is_a_column = isinstance(effort, FromData)
                observed[name].attrs["effort"] = stored_beside(name, effort.column) if is_a_column else effort

    constant = xr.Dataset(coords={"time": timeline.axis("time", timeline.grid)})
    for name, forcing in timeline.forcing.items():
        constant[name] = ("time", forcing, labels(equations.model.forcing[name]))
    if not timeline.forcing:  # the group still has to carry the run's times
        constant["step"] = ("time", np.arange(len(timeline.grid)), {"units": "1"})
    constant.attrs["climatology"] = int(timeline.from_climatology)
    return {"observed_data": observed, "constant_data": constant}


def _beside_the_values(equations: Equations, name: str, series: Series) -> dict[str, xr.Variable]:
    """They are coordinates, since ArviZ takes every variable of the data for something to predict."""
    dim = f"time_{name}"
    found = {}
    if series.details is not None:
        for column, numbers in zip(equations.columns[name], series.details.T, strict=True):
            found[stored_beside(name, column.column)] = xr.Variable(dim, numbers)
    if series.windows is not None:
        over = equations.observations[name].over
        attributes = {
            "unit_of_time": equations.model.time_unit,
            "window_of": name,
            "total": int(series.is_total),
        }
        stored = stored_beside(name, over.column if isinstance(over, FromData) else "window")
        found[stored] = xr.Variable(dim, series.windows, attributes)
    return found


def path_groups(equations: Equations, timeline: Timeline, paths: Paths, seed: int) -> Groups:
    """The hidden states; and, apart from them, what an observation of them would be."""
    source = random_source(seed, "observe")
    with_data = [name for name, series in timeline.observations.items() if len(series.times)]
    observable = {}
    for name, series in timeline.observations.items():
        if _is_observable_at_any_time(equations, name, series):
            typical = [one.median() for one in series.details_like(paths.states)]
            observable[name] = _observe(equations, name, paths, typical, source)[timeline.grid_segments]
    observable = {name: drawn for name, drawn in observable.items() if name in (with_data or observable)}
    replicas = at_observations(equations, timeline, paths, source)
    return {
        "states": state_group(equations, timeline, paths),
        "observable_states": _on_the_grid(equations, timeline, observable, paths.axes)
        if observable
        else xr.Dataset(),
        "posterior_predictive": observation_group(equations, timeline, replicas, paths.axes),
    }


def _is_observable_at_any_time(equations: Equations, name: str, series: Series) -> bool:
    """And in the units of its state."""
    observation = equations.observations[name]
    has_its_details = len(series.times) > 0 or not equations.columns[name]
    return has_its_details and observation.over is None and getattr(observation, "effort", None) is None


def state_group(equations: Equations, timeline: Timeline, paths: Paths) -> xr.Dataset:
    """The states and the outputs, at the ends of whole steps."""
    states = paths.states[timeline.grid_segments] if len(timeline.times) > len(timeline.grid) else paths.states
    named = dict(zip(equations.states, states.unbind(1), strict=True))
    named = {name: path for name, path in named.items() if name in equations.declared}
    held = [timeline.held[name][timeline.grid_segments] for name in equations.model.forcing]
    named |= _outputs(equations, states, paths.parameters, held, timeline.grid)
    return _on_the_grid(equations, timeline, named, paths.axes)


def output_group(
    equations: Equations,
    states: Tensor,
    parameters: Tensor,
    held: Sequence[np.ndarray],
    times: np.ndarray,
    axes: DrawAxes,
) -> xr.Dataset:
    """From states [times, states, members], and each forcing at those times. It has no coordinate of time."""
    return _of_paths(equations, _outputs(equations, states, parameters, held, times), axes)


@torch.no_grad()
def _outputs(
    equations: Equations, states: Tensor, parameters: Tensor, held: Sequence[np.ndarray], times: np.ndarray
) -> dict[str, Tensor]:
    outputs = {name: torch.empty_like(states[:, 0]) for name in equations.model.output_info}
    if not outputs:
        return {}
    p = list(parameters.to(states).T)
    f = [*map(states.new_tensor, held), *[torch.tensor(times, dtype=torch.float64)] * len(CLOCK)]
    at_once = max(1, _NUMBERS_AT_ONCE // states.shape[2])
    for first in range(0, len(states), at_once):
        some = slice(first, first + at_once)
        found = equations.outputs(states[some].unbind(1), p, [values[some, None] for values in f])
        for name, values in found.items():
            outputs[name][some] = values
    return outputs


def at_observations(
    equations: Equations, timeline: Timeline, paths: Paths, source: np.random.Generator
) -> dict[str, Tensor]:
    """A new draw of each observation, as [observations, members]. Replicates get errors of their own."""
    drawn = {}
    for name, series in timeline.observations.items():
        there = paths._replace(states=paths.states[timeline.segments[name]])
        details = series.details_like(there.states) if series.details is not None else None
        drawn[name] = _observe(equations, name, there, details, source)
    return drawn


def observation_group(
    equations: Equations, timeline: Timeline, values: Mapping[str, Array], axes: DrawAxes | None = None
) -> xr.Dataset:
    """Each variable on its own times. With `axes`, the values are [observations, members]."""
    group = xr.Dataset()
    for name, series in timeline.observations.items():
        if not len(series.times):
            continue
        dim = f"time_{name}"
        array = as_array(values[name])
        if axes is None:
            group[name] = (dim, array, labels(equations.as_observed(name)))
        else:
            group[name] = (("chain", "draw", dim), axes.split(array.T), labels(equations.as_observed(name)))
            group.coords.update(axes.coordinates)
        group.coords[dim] = timeline.axis(dim, series.times)
    return group


def _observe(
    equations: Equations, name: str, paths: Paths, details: Row | None, source: np.random.Generator
) -> Tensor:
    """An observation at each of the paths' times."""
    x = list(paths.states.unbind(1))
    prediction = equations.predict(name, x, list(paths.parameters.to(paths.states).T), details)
    with torch.no_grad():
        return prediction.sample(SourceNoise(source, like=x[0]))


def _on_the_grid(
    equations: Equations, timeline: Timeline, paths: Mapping[str, Tensor], axes: DrawAxes
) -> xr.Dataset:
    return _of_paths(equations, paths, axes).assign_coords(time=timeline.axis("time", timeline.grid))


def _of_paths(equations: Equations, paths: Mapping[str, Tensor], axes: DrawAxes) -> xr.Dataset:
    """From [times, members] for each name."""
    variables = {
        name: (("chain", "draw", "time"), axes.split(as_array(path).T), labels(equations.declared[name]))
        for name, path in paths.items()
    }
    parts = {name: equations.declared[name].part for name in paths}
    return gathered(xr.Dataset(variables, axes.coordinates), parts)
