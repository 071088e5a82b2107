"""Between scalars such as 'P[3]', which the methods work with, and the variables with axes in results."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import xarray as xr

from torchbgc.modelling.shapes import SITE, Part, element_name


def gathered(group: xr.Dataset, parts: Mapping[str, Part | None]) -> xr.Dataset:
    """A vector of which the group lacks some elements stays in scalars."""
    elements: dict[str, list[str]] = defaultdict(list)
    for name in map(str, group.data_vars):
        part = parts[name]
        elements[part.whole if part else name].append(name)
    variables: dict[str, xr.Variable] = {}
    coordinates: dict[str, list[object]] = {}
    for whole, names in elements.items():
        part = parts[names[0]]
        shape = [len(axis.labels) for axis in part.axes] if part else []
        if part is None or len(names) < np.prod(shape):
            variables |= {name: group[name].variable for name in names}
            continue
        scalars = [group[name].variable for name in names]
        first = scalars[0]
        values = np.stack([one.values for one in scalars], -1).reshape(*first.shape, *shape)
        attributes = {k: v for k, v in first.attrs.items() if all(one.attrs.get(k) == v for one in scalars)}
        if starts := [abs(one.attrs["improper_start"]) for one in scalars if "improper_start" in one.attrs]:
            attributes.setdefault("improper_start", max(starts))
        variables[whole] = xr.Variable([*first.dims, *(axis.name for axis in part.axes)], values, attributes)
        coordinates |= {axis.name: list(axis.labels) for axis in part.axes}
    return xr.Dataset(variables, {**group.coords, **coordinates}) if coordinates else group


def own_axes(variable: xr.DataArray) -> list[str]:
    """Those of a box's state or of a parameter, beside its draws and its times."""
    return [str(dim) for dim in variable.dims if dim not in ("chain", "draw", "time")]


def scalars(group: xr.Dataset) -> xr.Dataset:
    """The reverse of `gathered`."""
    if not any(map(own_axes, group.data_vars.values())):
        return group
    variables = {}
    for name, variable in group.data_vars.items():
        axes = own_axes(variable)
        for places in np.ndindex(*(variable.sizes[axis] for axis in axes)):
            at = dict(zip(axes, places, strict=True))
            keys = [group[SITE].values[n] if axis == SITE else n for axis, n in at.items()]
            variables[element_name(str(name), keys)] = variable.variable.isel(at)
    return xr.Dataset(
        variables, {name: group[name] for name in ("chain", "draw", "time") if name in group.dims}
    )
