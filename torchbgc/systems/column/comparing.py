"""Set a column's bottles against what it predicts for them."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.results.groups import as_array, time_axis
from torchbgc.results.misfit import Z_95, Compared, Comparison
from torchbgc.systems.column.errors import BottleErrors
from torchbgc.systems.column.system import ColumnSystem


def compare_bottles(system: ColumnSystem, centres: Tensor, sds: Tensor) -> list[Compared]:
    """Against a normal for each bottle, on the errors' scale."""
    errors = BottleErrors(system.model, system.bottles)
    table = system.bottles.table
    z = (errors.observed - centres) / sds
    score = torch.where(errors.censored, errors.side * (errors.side * z).clamp_max(0), z)
    rank = torch.special.ndtr(z)
    rank = torch.where(errors.censored, (rank + (errors.side < 0)) / 2, rank)
    low, high = (errors.unscaled(centres + side * Z_95 * sds) for side in (-1, 1))
    fields = [as_array(field) for field in (score, score, rank, low, high)]
    return [
        Compared(
            name,
            system.bottles.values_or_limits[rows],
            table["censored"].to_numpy(bool)[rows],
            table["time"].to_numpy()[rows],
            system.data.forcing.origin,
            Comparison(*(field[rows] for field in fields)),
            fitted=True,
            places=table["depth"].map("{:g} m".format).to_numpy()[rows],
        )
        for name, rows in system.sampler.rows.items()
    ]


def predictive_moments(errors: BottleErrors, predicted: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """Each bottle's mean and SD on the errors' scale, over an ensemble's values as [sets, bottles]."""
    means = errors.scaled(predicted)
    variance = errors.spreads(parameters).total.square().mean(0) + means.var(0, correction=0)
    return means.mean(0), variance.sqrt()


def comparison_group(system: ColumnSystem, **fields: np.ndarray) -> xr.Dataset:
    """The fields have an entry for each bottle."""
    table = system.bottles.table
    coordinates = {
        "quantity": ("bottle", table["variable"].to_numpy(str)),
        "depth": ("bottle", table["depth"].to_numpy()),
        "event": ("bottle", table["event"].to_numpy()),
        "time": time_axis("bottle", table["time"].to_numpy(), system.data.forcing.origin),
    }
    return xr.Dataset({name: ("bottle", values) for name, values in fields.items()}, coordinates)
