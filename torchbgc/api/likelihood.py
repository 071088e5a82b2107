"""The function `likelihood`."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchbgc.api import choices, given_sets
from torchbgc.api.binding import AnySystem, bind, needed
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.pieces import reaching_weights
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.data.parameter_sets import ParameterSets, read_parameter_sets
from torchbgc.errors import InputError, remembering_warnings, unknown, warn
from torchbgc.likelihoods.bottles import BottleLikelihood, with_inferred_errors
from torchbgc.likelihoods.differences import Differenced
from torchbgc.likelihoods.function import LikelihoodFunction
from torchbgc.likelihoods.one_pass import OnePass
from torchbgc.likelihoods.particle import FilterOptions
from torchbgc.likelihoods.profiles import ProfileLikelihood
from torchbgc.methods.gradients import warn_of_conditions
from torchbgc.results.progress import Progress
from torchbgc.systems.base import Demand
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.system import NetworkSystem

#: The particles that each filter takes unasked. On four years of Station Papa, the noise's SD is then near 0.1.
_PARTICLES = {"particle": 1024, "guided": 128}
#: A program calls it over and over, on batches of perhaps this width.
_SETS_AT_ONCE, _BATCHES = 256, 100


@remembering_warnings()
def likelihood(
    model: ModelLike,
    obs: Source,
    *,
    method: str = "auto",
    particles: int | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    forcing: Source = None,
    sites: Sites = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
) -> LikelihoodFunction:
    """The log-likelihood as a function, `f(values, seed=0)`, from [batch, free] to [batch].

    The files are read and the model is compiled once. `f.names` orders the free parameters.

    Args:
        method: A likelihood, as in `sample`. Those of deterministic models have gradients, and so has
            "gaussian".
        particles: Particles in each filter.
    """
    if method not in choices.LIKELIHOODS:
        raise InputError(unknown("method of `likelihood`", str(method), choices.LIKELIHOODS))
    options = FilterOptions(particles, resampling, ess_threshold)
    model = configured(model, params, priors)
    inputs = Inputs(needed(obs), forcing, start, end, reading or Reading(), sites)
    demand = Demand(_SETS_AT_ONCE, _BATCHES, particles or _PARTICLES.get(method, _PARTICLES["particle"]))

    def bound(how: Compute) -> AnySystem:
        with how.local().running():
            return bind(model, inputs, polygons or Polygons(), how, demand=demand)

    how = compute or Compute()
    system = bound(replace(how, dtype="float64") if method == "gaussian" else how)
    if method == "auto":
        method = _usual_method(system)
    if method == "deterministic":
        if system.noise_size:
            raise InputError(f"{system.name} has process noise, so use the method 'particle' or 'gaussian'.")
        wanted = reaching_weights(model, replace(how, dtype="float64"))  # a line search needs the digits
        system = system if wanted == how else bound(wanted)
    if method in _PARTICLES:
        options = replace(options, particles=particles or (_PARTICLES[method] if system.noise_size else 1))
    elif method != "network" and options != FilterOptions():
        raise InputError(f"The likelihood '{method}' has no particles, so it takes none of a filter's options.")

    if method == "deterministic":
        chosen = choices.at_every_site(OnePass, system)
    elif method == "bottles" and isinstance(system, ColumnSystem):
        chosen = BottleLikelihood(with_inferred_errors(system), warns=True)
    elif method == "profiles" and isinstance(system, ColumnSystem):
        chosen = ProfileLikelihood(system, warns=True)
    else:
        chosen = choices.make_likelihood(method, system, options)
    warn_of_conditions(chosen)
    return LikelihoodFunction(Differenced(chosen) if method == "gaussian" else chosen, method, how)


def _usual_method(system: AnySystem) -> str:
    if isinstance(system, ColumnSystem):
        return "bottles"
    if isinstance(system, NetworkSystem):
        return "network"
    return "particle" if system.noise_size else "deterministic"


def of_each_set(
    model: ModelLike,
    *,
    parameter_sets: Source,
    params: Source,
    priors: Priors,
    seed: int,
    progress: bool,
    **arguments: Any,
) -> pd.DataFrame:
    """For the command: the sets, and a column with their log-likelihoods."""
    model = configured(model, params, priors)
    sets = ParameterSets(pd.DataFrame(index=[0]))
    if parameter_sets is not None:
        model, sets = given_sets.with_room_for(model, read_parameter_sets(parameter_sets, model), params)
    function = likelihood(model, **arguments)
    values = given_sets.values_for(function._space, sets, members=1)
    found = []
    with Progress(progress).bar() as show:
        for number, lot in enumerate(lots := values.split(_SETS_AT_ONCE)):
            show("Evaluating", number, len(lots))
            found.append(function(lot, seed=seed * len(lots) + number))
    for note in given_sets.notes_on(function._space, sets) if parameter_sets is not None else ():
        warn(note)
    table = pd.DataFrame(values.numpy(), columns=function.names)
    return table[[name for name in table if name in sets.table]].assign(log_likelihood=torch.cat(found).numpy())
