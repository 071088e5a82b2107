"""From peaks and profiles to estimates, intervals and checks."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.likelihoods.abilities import Focus
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Check, Context, Outcome
from torchbgc.methods.maximum.bending import Bent, bends_of, estimates_at, quiet_filter
from torchbgc.methods.maximum.profiles import Bend, Profile
from torchbgc.methods.maximum.surface import Peak, Terrain
from torchbgc.methods.proposals import normals
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.groups import as_array, labels
from torchbgc.results.misfit import Z_95

#: A profile that has dropped by this much has left the 95% interval.
_DROP = Z_95**2 / 2
#: So many points are tried at each of these distances from the peak, in the search's SDs. None may be this
#: much higher.
_POINTS_NEARBY, _NEARBY, _ROUGHNESS = 32, (0.03, 0.1, 0.3, 1.0), 0.1
_UNCORRECTED = Check(
    "exact filter",
    False,
    "The estimates are the Gaussian filter's. With no profile, the exact one cannot correct them.",
)


def concluded(
    smooth: Likelihood,
    exact: Likelihood | None,
    terrain: Terrain,
    peaks: Sequence[Peak],
    profiles: Sequence[Profile],
    is_highest: bool,
    context: Context,
) -> Outcome:
    space = smooth.system.space
    top = max(peaks, key=lambda peak: peak.height)
    bent = {profile.column: Bent(Bend(), is_sound=True) for profile in profiles}
    if exact is not None:
        exact = quiet_filter(exact, Focus(top.u, terrain.rough.root), context)
        bent = dict(zip(bent, bends_of(profiles, exact, context) if profiles else (), strict=True))
    pairs = [(profile, bent[profile.column].bend) for profile in profiles]
    best = _corrected(top.u, terrain, pairs)
    ends, near = (_intervals(len(space), pairs, reach) for reach in (Z_95, 1))
    estimate = space.constrain(best)

    facts = {"log_likelihood": top.height}
    if exact is not None:
        mean, variance = map(float, estimates_at(exact, best[None], context))
        facts = {"log_likelihood": mean, "log_likelihood_se": math.sqrt(variance)}
    facts["aic"] = 2 * (len(space) - facts["log_likelihood"])
    checks = [
        _check_of_the_climbs(top, is_highest),
        _check_of_slopes(smooth, terrain, top, context),
        _check_of_other_peaks(space, peaks, ends),
    ]
    if profiles:
        checks.append(_check_of_identification(space, ends))
    elif terrain.is_far_out(top.u).any():
        checks.append(_lack_of_profiles(space, terrain, top))
    if exact is not None:
        checks.append(_check_of_the_bends(space, bent) if profiles else _UNCORRECTED)
    groups = {"estimate": _estimate_group(space, estimate, near, ends), "profile": _profile_group(space, pairs)}
    notes = _notes(space, ends, pairs)
    return Outcome(estimate[None, None], checks, facts=facts, notes=notes, groups=groups, estimate=estimate)


def _corrected(peak: Tensor, terrain: Terrain, pairs: Sequence[tuple[Profile, Bend]]) -> Tensor:
    """Each profile's own top. The parameters that have none move along, as the search's fit would have them."""
    columns = [profile.column for profile, _ in pairs]
    shifts = (
        peak.new_tensor([profile.place_at(bend.centre) for profile, bend in pairs]) - peak[columns]
    ).nan_to_num(0, 0, 0)
    covariances = terrain.rough.covariance[:, columns]
    return peak + covariances @ torch.linalg.solve(covariances[columns], shifts)


def _intervals(size: int, pairs: Sequence[tuple[Profile, Bend]], standard_errors: float) -> Tensor:
    """[2, free]. An open end is infinite, and a parameter with no profile has NaN."""
    ends = torch.full((2, size), math.nan, dtype=torch.float64)
    for profile, bend in pairs:
        ends[:, profile.column] = ends.new_tensor(profile.interval(bend, standard_errors))
    return ends


def _values(space: ParameterSpace, ends: Tensor) -> Tensor:
    """An end that is open lies at the end of the parameter's range."""
    bounds = ends.new_tensor([parameter.bounds for parameter in space.free.values()]).T
    _, spans, _, _ = space.mapping
    in_order = torch.where(spans < 0, ends.flip(0), ends)  # below an upper limit, a value falls as u rises
    return torch.where(in_order.isinf(), bounds, space.constrain(in_order.nan_to_num(math.nan, 0, 0)))


def _estimate_group(space: ParameterSpace, estimate: Tensor, near: Tensor, ends: Tensor) -> xr.Dataset:
    """A standard error is half the width of the interval that is one of them to each side."""
    low, high = _values(space, ends)
    errors = torch.where(near.isfinite().all(0), _values(space, near).diff(dim=0)[0] / 2, math.nan)
    columns = {"estimate": estimate, "standard_error": errors, "low": low, "high": high}
    variables = {name: ("parameter", as_array(values)) for name, values in columns.items()}
    declared = [labels(parameter) for parameter in space.free.values()]
    coordinates = {key: ("parameter", [str(one[key]) for one in declared]) for key in ("units", "long_name")}
    return xr.Dataset(variables, {"parameter": space.names, **coordinates})


def _profile_group(space: ParameterSpace, pairs: Sequence[tuple[Profile, Bend]]) -> xr.Dataset:
    longest = max((len(profile.points) for profile, _ in pairs), default=0)
    values, drops = np.full((2, len(pairs), longest), np.nan)
    for row, (profile, bend) in enumerate(pairs):
        count = len(profile.points)
        values[row, :count] = as_array(space.constrain(profile.places)[:, profile.column])
        drops[row, :count] = bend.drops(profile.roots)
    dims = ("parameter", "point")
    names = [space.names[profile.column] for profile, _ in pairs]
    return (
        xr.Dataset({"value": (dims, values), "drop": (dims, drops)}, {"parameter": names})
        if pairs
        else xr.Dataset()
    )


def _named(space: ParameterSpace, chosen: Sequence[bool] | Tensor) -> str:
    return ", ".join(name for name, is_chosen in zip(space.names, chosen, strict=True) if is_chosen)


def _check_of_the_climbs(top: Peak, is_highest: bool) -> Check:
    problem = "The climb did not converge. Use more --steps, or fix the parameters that the data leave open."
    if top.converged:
        problem = "The profiles kept finding higher points. Use more --restarts, or fix some parameters."
    return Check("ascent", top.converged and is_highest and math.isfinite(top.height), problem)


def _check_of_slopes(smooth: Likelihood, terrain: Terrain, top: Peak, context: Context) -> Check:
    """A climb stalls on a staircase, whose slopes are 0. So no point near the peak may be higher."""
    sizes = top.u.new_tensor(_NEARBY).repeat(_POINTS_NEARBY)[:, None]
    near = top.u + sizes * normals(context.source, top.u, len(sizes), len(top.u)) @ terrain.rough.root.T
    parameters = smooth.system.space.parameters_at(near.clamp(terrain.low, terrain.high))
    highest = float(context.evaluate(smooth, parameters).log_likelihood.max())
    problem = (
        "Points near the estimate have a higher likelihood, which its gradients do not show. The model may "
        "round a state, or have a threshold. Smooth that, or use `sample`."
    )
    return Check("gradients", highest < top.height + _ROUGHNESS, problem)


def _check_of_other_peaks(space: ParameterSpace, peaks: Sequence[Peak], ends: Tensor) -> Check:
    highest = max(peak.height for peak in peaks)
    rivals = torch.stack([peak.u for peak in peaks if peak.height >= highest - _DROP])
    outside = _named(space, ((rivals < ends[0]) | (rivals > ends[1])).any(0))
    problem = f"Another peak is nearly as high, and lies outside the intervals of {outside}. Use `sample`."
    return Check("other peaks", not outside, problem)


def _check_of_identification(space: ParameterSpace, ends: Tensor) -> Check:
    loose = _named(space, ends.isinf().all(0))
    problem = (
        f"Not identified: {loose}. The data rule out none of their range. Fix them with --set, or use `sample`."
    )
    return Check("identification", not loose, problem)


def _lack_of_profiles(space: ParameterSpace, terrain: Terrain, top: Peak) -> Check:
    problem = (
        f"The estimates of {_named(space, terrain.is_far_out(top.u))} ran far from the search, so the data may "
        "leave them open. No profile was traced, which would take long. Fix some parameters with --set, "
        "name those whose intervals you need with --profile, or use `sample`."
    )
    return Check("identification", False, problem)


def _check_of_the_bends(space: ParameterSpace, bent: Mapping[int, Bent]) -> Check:
    unsound = ", ".join(space.names[column] for column, one in bent.items() if not one.is_sound)
    problem = (
        f"The climb follows the Gaussian filter, and along the profiles of {unsound} the exact filter differs "
        "from it by too much to correct. Use `sample`."
    )
    return Check("exact filter", not unsound, problem)


def _notes(space: ParameterSpace, ends: Tensor, pairs: Sequence[tuple[Profile, Bend]]) -> list[str]:
    notes = []
    if half_open := _named(space, ends.isinf().sum(0) == 1):
        notes.append(f"The data bound {half_open} on one side only. The other end is that of the range.")
    if moved := ", ".join(space.names[profile.column] for profile, bend in pairs if bend != Bend()):
        most = max(abs(bend.centre) for _, bend in pairs)
        notes.append(
            f"The exact filter corrected the profiles of {moved}, by up to {most:.2f} standard errors."
        )
    return notes
