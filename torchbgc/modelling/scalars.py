"""A model's parameters as a table of scalars: one for each element of a vector, and for each site.

An entry of `model.parameters` with the name of an element, such as 'w[3]' or 'r[north]', replaces that element.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbgc.errors import InputError, ModelError, unknown
from torchbgc.modelling.families import Dependent
from torchbgc.modelling.hierarchy import MARGINAL_DRAWS, DependentParameter
from torchbgc.modelling.locating import located, place_of
from torchbgc.modelling.priors import Parameter, require_usable
from torchbgc.modelling.shapes import SITE, Axis, Part, axes_of, element_name, every_part
from torchbgc.modelling.values import WatchedValues

Table = Mapping[str, Parameter]


class Address:
    """What a name such as 'w[north, 3]' points at."""

    def __init__(self, whole: str, site: str | None, place: tuple[int, ...]) -> None:
        self.whole = whole
        self.site = site
        self.place = place
        self.name = element_name(whole, [*([] if site is None else [site]), *place])


def address_of(given: str, parameters: Table) -> Address | None:
    """It is None unless the name begins with that of a vector, or of a parameter for each site."""
    match = re.fullmatch(r"([^[]+)\[(.*)\]", given, re.DOTALL)
    whole = parameters.get(match[1]) if match else None
    if match is None or whole is None or not (whole.shape or whole.per_site):
        return None
    keys = [key.strip() for key in match[2].rsplit(",", len(whole.shape) + whole.per_site - 1)]
    site = keys.pop(0) if whole.per_site else None
    if len(keys) != len(whole.shape) or not all(
        key.isdecimal() and int(key) < size for key, size in zip(keys, whole.shape, strict=True)
    ):
        last = element_name(match[1], ["SITE"] * whole.per_site + [size - 1 for size in whole.shape])
        raise InputError(f"There is no {given}. Elements count from 0, and the last is {last}.")
    return Address(match[1], site, tuple(map(int, keys)))


def declared_only(parameters: Table) -> dict[str, Parameter]:
    return {name: one for name, one in parameters.items() if address_of(name, parameters) is None}


def without_sites(parameters: Table) -> dict[str, Parameter]:
    """Without what is set for single sites."""
    return {n: one for n, one in parameters.items() if not ((at := address_of(n, parameters)) and at.site)}


def sites_named(parameters: Table) -> set[str]:
    """Those for which something is set."""
    return {at.site for name in parameters if (at := address_of(name, parameters)) and at.site}


def at_site(parameters: Table, site: str) -> dict[str, Parameter]:
    """As they would be for that site alone."""
    own = {}
    for name, parameter in parameters.items():
        address = address_of(name, parameters)
        if address is None or address.site is None:
            own[name] = replace(parameter, per_site=False) if parameter.per_site else parameter
        elif address.site == site:
            own[element_name(address.whole, address.place)] = parameter
    return own


def scalar_parameters(parameters: Table, coords: Mapping[str, Any], sites: Sequence[str] = ()) -> Table:
    """With no sites, a parameter for each site is a single one."""
    if all(one.is_plain for one in parameters.values()):
        return parameters
    _check_sites(parameters, sites)
    declared = declared_only(parameters)
    scalars = {}
    for name, whole in declared.items():
        axes = axes_of(name, whole.shape, whole.dims, coords)
        axes = (Axis(SITE, tuple(sites)), *axes) if whole.per_site and sites else axes
        for part in every_part(name, axes):
            scalar = parameters[part.name] if axes and part.name in parameters else whole.element(_place(part))
            scalars[part.name] = replace(scalar, part=part) if axes else scalar
    require_usable({name: one for name, one in scalars.items() if not isinstance(one.prior, Dependent)})
    return _Hierarchy(declared, scalars).resolved()


def _place(part: Part) -> tuple[int, ...]:
    return tuple(n for axis, n in zip(part.axes, part.places, strict=True) if axis.name != SITE)


def _site(part: Part | None) -> str | None:
    return part.axes[0].labels[part.places[0]] if part and part.axes[0].name == SITE else None


def _check_sites(parameters: Table, sites: Sequence[str]) -> None:
    for name in parameters:
        address = address_of(name, parameters)
        if address and address.site is not None and address.site not in sites:
            cause = unknown("site", address.site, sites) if sites else "This run has no --sites."
            raise InputError(f"{name} cannot be set. {cause}")


class _Hierarchy:
    """It gives each dependent prior its parents, and draws of them."""

    def __init__(self, declared: Table, scalars: Table) -> None:
        self._declared = declared
        self._scalars = dict(scalars)
        self._drawn: dict[str, Tensor] = {}
        self._waiting: list[str] = []

    def resolved(self) -> Table:
        for name, scalar in list(self._scalars.items()):
            if isinstance(scalar.prior, Dependent):
                self._draws_of(name)
        return self._scalars

    def _draws_of(self, name: str) -> Tensor:
        if name in self._waiting:
            raise ModelError(f"The priors of {' and '.join(self._waiting)} depend on themselves.")
        if name not in self._drawn:
            self._waiting.append(name)
            self._drawn[name] = self._new_draws(name)
            self._waiting.pop()
        return self._drawn[name]

    def _new_draws(self, name: str) -> Tensor:
        """Their levels are evenly spaced, and shuffled by the name of the parameter as it was declared."""
        scalar = self._scalars[name]
        whole = scalar.part.whole if scalar.part else name
        place = _place(scalar.part) if scalar.part else ()
        shuffled = np.random.default_rng([*whole.encode(), *place]).permutation(MARGINAL_DRAWS)
        levels = torch.from_numpy((shuffled + 0.5) / MARGINAL_DRAWS)
        if scalar.prior is None:
            return torch.full_like(levels, scalar.typical)
        if not isinstance(scalar.prior, Dependent):
            return scalar.quantile(levels)

        shape = self._declared[whole].shape
        parents = {
            one: self._scalars_of(one, _site(scalar.part), whole) for one in self._read_by(scalar, whole)
        }
        drawn = {one: self._draws_of(one) for names in parents.values() for one in names.flat}
        dependent = DependentParameter.of(
            scalar, parents=parents, whole_shape=shape, place=place, drawn=drawn, levels=levels
        )
        self._scalars[name] = dependent
        try:
            return dependent.marginal
        except NotImplementedError:
            raise ModelError(
                f"{place_of(scalar.prior.function)}\nThe prior of '{whole}' depends on other parameters, so it "
                "must have a `cdf` and an `icdf`, or be a Gamma, InverseGamma, Beta or StudentT."
            ) from None

    def _read_by(self, scalar: Parameter, whole: str) -> list[str]:
        assert isinstance(scalar.prior, Dependent)
        function = scalar.prior.function
        shape = self._declared[whole].shape
        probes = {
            name: torch.full(one.shape, self._ordinary(name), dtype=torch.float64)
            for name, one in self._declared.items()
        }
        read: set[str] = set()
        with located(function, f"The prior of '{whole}', {scalar.prior!r}"):
            prior = function(WatchedValues(probes, read))
            if not isinstance(prior, Distribution) or prior.event_shape:
                raise ModelError(f"The prior of '{whole}' must return a distribution of single numbers.")
            for sizes in (prior.batch_shape, *(self._declared[name].shape for name in read)):
                if np.broadcast_shapes(sizes, shape) != shape:
                    raise ModelError(
                        f"The prior of '{whole}', and all that it reads, must fit its shape {shape}."
                    )
        return sorted(read)

    def _ordinary(self, whole: str) -> float:
        """A value that it can have, at which to try a prior."""
        name, scalar = next(
            (name, one)
            for name, one in self._scalars.items()
            if (one.part.whole if one.part else name) == whole
        )
        if isinstance(scalar.prior, Dependent) and not isinstance(scalar, DependentParameter):
            return float(np.clip(0.5, scalar.lower, scalar.upper))
        return scalar.typical

    def _scalars_of(self, parent: str, site: str | None, child: str) -> np.ndarray:
        declared = self._declared[parent]
        if declared.per_site and not self._declared[child].per_site:
            raise ModelError(
                f"The prior of '{child}' is shared, so it cannot read '{parent}', which is per site."
            )
        first = [site] if declared.per_site and site is not None else []
        names = [element_name(parent, [*first, *place]) for place in np.ndindex(declared.shape)]
        return np.array(names, dtype=object).reshape(declared.shape)
