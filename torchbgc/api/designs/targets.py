"""What a design should narrow, and by how much a posterior has."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.binding import AnySystem
from torchbgc.api.free_runs import FreeRuns, looked_at
from torchbgc.errors import InputError, unknown
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.sobol import even_levels
from torchbgc.quiet import quietly

#: The prior's SDs come from so many even points, and its states from the first of them, in lots of this size.
_PRIOR_POINTS, _PRIOR_RUNS, _LOT = 2**14, 2**12, 2**9
#: A state that the prior spreads by less than this share of its size is known already.
_KNOWN = 1e-6
#: A state may be 0 in this share of the prior, and still be judged by its logarithm.
_RARE = 0.01


class StateTarget(NamedTuple):
    name: str
    is_forecast: bool
    is_logged: bool
    #: At each time, element and site. It is NaN where the target does not look, or nothing is left to learn.
    prior_sd: np.ndarray


class Targets(NamedTuple):
    #: The free parameters of the model as it was given, and their prior on the unconstrained scale.
    free: list[str]
    prior: Gaussian
    parameters: list[str]
    states: list[StateTarget]

    @property
    def labels(self) -> list[str]:
        return [
            *self.parameters,
            *(f"{one.name} ahead" if one.is_forecast else one.name for one in self.states),
        ]

    def prior_of(self, names: Sequence[str]) -> Gaussian:
        """A design's error may have fixed some."""
        kept = [self.free.index(name) for name in names]
        return Gaussian(self.prior.mean[kept], self.prior.covariance[kept][:, kept])

    def narrowing(self, names: Sequence[str], sds: Tensor, states: xr.Dataset | None) -> np.ndarray:
        """For each target, 1 less the posterior's SD over the prior's. `sds` are the named parameters'."""
        ratios = dict(
            zip(names, (sds / self.prior_of(names).covariance.diagonal().sqrt()).tolist(), strict=True)
        )
        found = [ratios[name] for name in self.parameters]
        for target in self.states:
            assert states is not None
            sd = _sd(looked_at(states, [target.name])[target.name], target.is_logged)
            found.append(np.nanmean(sd / target.prior_sd))
        return 1 - np.array(found)


def targets_of(
    system: AnySystem, of: Sequence[str] | None, ahead: Sequence[str], last: Any, seed: int
) -> Targets:
    """Times after the `last` are the forecast's. Unasked, the targets are all free parameters."""
    space = system.space
    values = space.quantiles(even_levels(_PRIOR_POINTS, len(space), seed))
    if not of and not ahead and not len(space):
        raise InputError("Every parameter is fixed. Free one with --prior, or name a state with --of.")
    parameters, hidden = ([], []) if of or ahead else (space.names, [])
    known = list(map(str, FreeRuns(system)(space.typical()[None], seed)))
    for name in dict.fromkeys(of or ()):
        elements = space.named(name)
        parameters += elements
        if not elements and name.partition("[")[0] not in known:
            hint = " It is fixed, so free it with --prior." if name in space.parameters else ""
            raise InputError(unknown("free parameter, state or output", name, [*space.names, *known]) + hint)
        hidden += [] if elements else [name]

    states = []
    if hidden or ahead:
        runner = FreeRuns(system, list(dict.fromkeys([*hidden, *ahead])))
        lots = values[:_PRIOR_RUNS].split(_LOT)
        prior = xr.concat([runner(lot, seed + number) for number, lot in enumerate(lots)], "draw")
        states += [_state_target(prior[name], last, is_forecast=False) for name in hidden]
        states += [_state_target(prior[name], last, is_forecast=True) for name in dict.fromkeys(ahead)]
    u = space.unconstrain(values)
    return Targets(space.names, Gaussian.fit(u, torch.ones(len(u), dtype=u.dtype)), parameters, states)


def _state_target(prior: xr.DataArray, last: Any, is_forecast: bool) -> StateTarget:
    """It is judged by its logarithm if it is never negative, and hardly ever 0 once it varies."""
    varies = prior.std("draw") > _KNOWN * abs(prior).mean("draw")
    is_logged = not (prior < 0).any() and bool(((prior == 0) & varies).mean() < _RARE)
    if is_forecast and not (prior["time"] > last).any():
        raise InputError("--until must come after --end, so that there is something to forecast.")
    is_looked_at = varies & ((prior["time"] > last) == is_forecast)
    if not is_looked_at.any():
        raise InputError(f"The prior leaves no doubt about {prior.name}, so no design can narrow it.")
    sd = np.where(is_looked_at.transpose(*prior.dims[:-1]), _sd(prior, is_logged), np.nan)
    return StateTarget(str(prior.name), is_forecast, is_logged, sd)


def _sd(states: xr.DataArray, is_logged: bool) -> np.ndarray:
    """Over the draws, without those that failed or died out."""
    values = states.values.astype(float)
    with quietly(), np.errstate(all="ignore"):
        values = np.log(values) if is_logged else values
        return np.nanstd(np.where(np.isfinite(values), values, np.nan), axis=-1, ddof=1)
