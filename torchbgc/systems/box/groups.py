"""A box's inputs and paths, as the groups of a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.data.formats.stored_run import limit_marks
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import SourceNoise
from torchbgc.results.findings import Groups
from torchbgc.results.groups import Array, DrawAxes, as_array, labels, time_axis
from torchbgc.systems.base import Paths
from torchbgc.systems.box.timeline import Timeline


def input_groups(equations: Equations, timeline: Timeline) -> Groups:
    """The observations and the forcing, as the run used them."""
    values = {name: series.values for name, series in timeline.observations.items()}
    observed = observation_group(equations, timeline, values)
    for name, series in timeline.observations.items():
        if series.censored.any():
            observed[f"{name}_censored"] = (f"time_{name}", limit_marks(series.censored, series.above))

    constant = xr.Dataset(coords={"time": time_axis("time", timeline.grid, timeline.origin)})
    for name, forcing in timeline.forcing.items():
        constant[name] = ("time", forcing, labels(equations.model.forcing[name]))
    if not timeline.forcing:  # the group still has to carry the run's times
        constant["step"] = ("time", np.arange(len(timeline.grid)), {"units": "1"})
    constant.attrs["climatology"] = int(timeline.from_climatology)
    return {"observed_data": observed, "constant_data": constant}


def path_groups(equations: Equations, timeline: Timeline, paths: Paths, seed: int) -> Groups:
    """The hidden states; and, apart from them, what an observation of them would be."""
    source = random_source(seed, "observe")
    observable = _observe(equations, paths.states, paths.parameters, source)
    with_data = [name for name, series in timeline.observations.items() if len(series.times)]
    if with_data:
        observable = {name: observable[name] for name in with_data}
    replicas = at_observations(equations, timeline, paths, source)
    return {
        "states": state_group(equations, timeline, paths.states, paths.axes),
        "observable_states": _on_the_grid(equations, timeline, observable, paths.axes),
        "posterior_predictive": observation_group(equations, timeline, replicas, paths.axes),
    }


def state_group(equations: Equations, timeline: Timeline, states: Tensor, axes: DrawAxes) -> xr.Dataset:
    """From [segments, states, members]."""
    named = dict(zip(equations.states, states.unbind(1), strict=True))
    return _on_the_grid(equations, timeline, named, axes)


def at_observations(
    equations: Equations, timeline: Timeline, paths: Paths, source: np.random.Generator
) -> dict[str, Tensor]:
    """A new draw of each observation, as [observations, members]. Replicates get errors of their own."""
    return {
        name: _observe(equations, paths.states[segments], paths.parameters, source)[name]
        for name, segments in timeline.segments.items()
    }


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
            group[name] = (dim, array, labels(equations.declared[name]))
        else:
            group[name] = (("chain", "draw", dim), axes.split(array.T), labels(equations.declared[name]))
            group.coords.update(axes.coordinates)
        group.coords[dim] = time_axis(dim, series.times, timeline.origin)
    return group


def _observe(
    equations: Equations, states: Tensor, parameters: Tensor, source: np.random.Generator
) -> dict[str, Tensor]:
    """An observation of each observed variable, from states [times, states, members]."""
    x = list(states.unbind(1))
    p = list(parameters.to(states).T)
    noise = SourceNoise(source, like=x[0])
    return {name: equations.predict(name, x, p).sample(noise) for name in equations.observations}


def _on_the_grid(
    equations: Equations, timeline: Timeline, paths: Mapping[str, Tensor], axes: DrawAxes
) -> xr.Dataset:
    """From [segments, members] for each name, keeping the ends of whole steps."""
    variables = {}
    for name, path in paths.items():
        values = axes.split(as_array(path)[timeline.grid_segments].T)
        variables[name] = (("chain", "draw", "time"), values, labels(equations.declared[name]))
    return xr.Dataset(
        variables, {**axes.coordinates, "time": time_axis("time", timeline.grid, timeline.origin)}
    )
