"""Parts of the commands, for programs that bring their own method."""

from typing import Any

import pandas as pd
import torch

from torchbgc.api.columns import column_inputs
from torchbgc.api.job import Job
from torchbgc.api.loading import ModelLike, load_model
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment, common_clock
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.data.survey import survey
from torchbgc.errors import InputError
from torchbgc.likelihoods.profiles import ProfileCost, standardisers
from torchbgc.methods.posterior import LogPosterior
from torchbgc.modelling.column import ColumnModel
from torchbgc.systems.box.system import Problem
from torchbgc.systems.column.bottles import bottle_table, read_bottles


def inspect(source: Source, *, reading: Reading | None = None) -> dict[str, Any]:
    """How a file will be read: its times, and each column's count, range and units."""
    return survey(source, reading or Reading())


def log_posterior(
    model: ModelLike,
    obs: Source,
    *,
    forcing: Source = None,
    start: Moment = None,
    end: Moment = None,
    reading: Reading | None = None,
    compute: Compute | None = None,
) -> LogPosterior:
    """The differentiable log posterior of a deterministic model. Its `pyro_model` suits SVI and NUTS."""
    job = Job("log_posterior", load_model(model), obs, forcing, start, end, reading=reading or Reading())
    return LogPosterior(Problem(*job.state_space(), compute or Compute()))


def _column(model: ModelLike) -> ColumnModel:
    if not isinstance(model := load_model(model), ColumnModel):
        raise InputError(f"{model.name} is not a water column.")
    return model


def profile_cost(
    model: ModelLike,
    obs: Source,
    *,
    forcing: Source = None,
    start: Moment = None,
    end: Moment = None,
    reading: Reading | None = None,
    compute: Compute | None = None,
) -> ProfileCost:
    """The differentiable cost that `fit` minimises for a water column."""
    job = Job("profile_cost", _column(model), obs, forcing, start, end, reading=reading or Reading())
    fields, matched = column_inputs(job)
    assert matched is not None
    return ProfileCost(job.model, fields, matched, compute or Compute())


def standardise(model: ModelLike, obs: Source, *, reading: Reading | None = None) -> pd.DataFrame:
    """A table of bottles, with each value `standardised` as `fit` does it, and the `method` that was used."""
    column, reading = _column(model), reading or Reading()
    found = read_bottles(column, obs, reading)[0]
    table = bottle_table(found, common_clock(found.values(), reading))
    for name, scale in standardisers(column, table).items():
        rows = table["variable"] == name
        table.loc[rows, "standardised"] = scale(torch.tensor(table.loc[rows, "value"].to_numpy())).numpy()
        table.loc[rows, "method"] = scale.method
    return table
