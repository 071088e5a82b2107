"""Parts of the commands, for programs that bring their own method."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchbgc.api.binding import bind
from torchbgc.api.choices import at_every_site
from torchbgc.api.loading import ModelLike, load_model
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment, common_clock
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.data.survey import survey
from torchbgc.errors import InputError
from torchbgc.likelihoods.deterministic import DeterministicLikelihood
from torchbgc.likelihoods.profiles import ProfileCost, ProfileLikelihood
from torchbgc.likelihoods.standardise import standardisers
from torchbgc.methods.gradients import warn_of_conditions
from torchbgc.methods.posterior import LogPosterior
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.scalars import without_sites
from torchbgc.systems.box.system import not_state_space
from torchbgc.systems.column.bottles import bottle_table, read_bottles
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons


def inspect(source: Source, *, reading: Reading | None = None) -> dict[str, Any]:
    """How a file will be read: its times and rows, each column's role, and its numbers' range and units."""
    return survey(source, reading or Reading())


def log_posterior(
    model: ModelLike,
    obs: Source,
    *,
    forcing: Source = None,
    start: Moment = None,
    end: Moment = None,
    reading: Reading | None = None,
    sites: Sites = None,
    compute: Compute | None = None,
) -> LogPosterior:
    """The differentiable log posterior of a deterministic model. Its `pyro_model` suits SVI and NUTS."""
    loaded = load_model(model)
    if not isinstance(loaded, Model):
        raise not_state_space("`log_posterior`", loaded.name)
    inputs = Inputs(obs, forcing, start, end, reading or Reading(), sites)
    compute = reaching_weights(loaded, compute or Compute())
    likelihood = at_every_site(DeterministicLikelihood, bind(loaded, inputs, Polygons(), compute))
    warn_of_conditions(likelihood)
    return LogPosterior(likelihood)


def reaching_weights(model: Configurable, compute: Compute) -> Compute:
    """A kernel would take a module's weights for constants, so that autograd could not reach them."""
    if compute.backend != "auto" or not isinstance(model, Model):
        return compute
    equations = Equations(model._with(parameters=without_sites(model.parameters)))
    return replace(compute, backend="torch") if equations.has_own_weights and equations.has_vectors else compute


def _column(model: ModelLike) -> ColumnModel:
    loaded = load_model(model)
    if not isinstance(loaded, ColumnModel):
        raise InputError(f"{loaded.name} is not a water column.")
    return loaded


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
    column = _column(model)
    data = read_column(column, Inputs(obs, forcing, start, end, reading or Reading()))
    likelihood = ProfileLikelihood(ColumnSystem(column, data, compute or Compute()))
    warn_of_conditions(likelihood)
    return ProfileCost(likelihood)


def standardise(model: ModelLike, obs: Source, *, reading: Reading | None = None) -> pd.DataFrame:
    """A table of bottles, with each value `standardised` as `fit` does it, and the `method` that was used."""
    column = _column(model)
    reading = reading or Reading()
    found = read_bottles(column, obs, reading)[0]
    table = bottle_table(found, common_clock(found.values(), reading))
    for name, scale in standardisers(column, table).items():
        rows = table["variable"] == name
        table.loc[rows, "standardised"] = scale(torch.tensor(table.loc[rows, "value"].to_numpy())).numpy()
        table.loc[rows, "method"] = scale.method
    return table
