"""Several boxes as one system. Given the parameters they are independent."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.philox import Stream, philox, random_source
from torchbgc.modelling.base import Model
from torchbgc.modelling.scalars import scalar_parameters
from torchbgc.modelling.shapes import element_name
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings, Groups
from torchbgc.results.sites import joined
from torchbgc.systems.base import Measurement, Paths, Provenance, check_members, check_step, state_size
from torchbgc.systems.box.system import BoxSystem
from torchbgc.workers import Workers


class Site(NamedTuple):
    name: str
    number: int
    box: BoxSystem
    #: Where its parameters, its states and its noise lie among those of all sites.
    columns: list[int]
    rows: slice
    draws: slice

    def parameters(self, of_all: Tensor) -> Tensor:
        return of_all[..., self.columns]

    def keys(self, of_all: Tensor) -> Tensor:
        return torch.stack(philox([self.number, 0, 0, int(Stream.SITE)], list(of_all.T))[:2], 1)  # type: ignore[arg-type]

    def seed(self, of_all: int) -> int:
        return int(random_source(of_all, "site", self.number).integers(2**31))

    def paths(self, of_all: Paths) -> Paths:
        states = of_all.states[: self.box.steps + 1, self.rows]
        return Paths(states, self.parameters(of_all.parameters), of_all.axes)


class SitesSystem:
    """Its step n is each site's own step n. A site that has run out of steps stands still."""

    continuous = True

    def __init__(self, model: Model, boxes: Mapping[str, BoxSystem]) -> None:
        self.model = model
        self.name = model.name
        self.space = ParameterSpace(scalar_parameters(model.parameters, model.coords, list(boxes)))
        columns = {name: column for column, name in enumerate(self.space.parameters)}
        self.sites: list[Site] = []
        self.parts: Mapping[str, slice] = {}
        size = self.noise_size = 0
        for name, box in boxes.items():
            own = [columns[one] for one in names_among_all(model, box, name).values()]
            rows = slice(size, size + state_size(box))
            draws = slice(self.noise_size, self.noise_size + box.noise_size)
            self.sites.append(Site(name, len(self.sites), box, own, rows, draws))
            parts = {
                element_name(one, [name]): slice(size + at.start, size + at.stop)
                for one, at in box.parts.items()
            }
            self.parts = {**self.parts, **parts}
            size, self.noise_size = rows.stop, draws.stop
        self.steps = max(box.steps for box in boxes.values())
        self.target = self.sites[0].box.target
        self.provenance = _provenance(boxes)

    def __iter__(self) -> Iterator[Site]:
        return iter(self.sites)

    def initial(self, parameters: Tensor, noise: Tensor) -> Tensor:
        check_members(self, parameters, noise=noise)
        return torch.cat([site.box.initial(site.parameters(parameters), noise[site.draws]) for site in self])

    def step(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        check_step(self, states, parameters, number, noise)
        moved = states.to(self.target.dtype).clone()
        for site in self:
            if number <= site.box.steps:
                moved[site.rows] = site.box.step(
                    states[site.rows], site.parameters(parameters), number, noise[site.draws]
                )
        return moved

    def observe(self, states: Tensor, parameters: Tensor, number: int) -> list[Measurement]:
        check_members(self, parameters, number, states)
        return [
            one._replace(name=element_name(one.name, [site.name]))
            for site in self
            if number <= site.box.steps
            for one in site.box.observe(states[site.rows], site.parameters(parameters), number)
        ]

    def stacked(self, paths: list[Tensor]) -> Tensor:
        """From each site's [steps + 1, size, members]."""
        every_step = torch.arange(self.steps + 1)
        return torch.cat([own[every_step.clamp_max(len(own) - 1)] for own in paths], 1)

    def identity(self) -> Mapping[str, object]:
        identities = [site.box.identity() for site in self]
        digests = {key: [one[key] for one in identities] for key in identities[0]}
        return {**digests, "sites": [site.name for site in self]}

    def findings(self, of_a_site: Callable[[Site], Findings]) -> Findings:
        return joined({site.name: of_a_site(site) for site in self})

    def input_findings(self) -> Findings:
        return self.findings(lambda site: site.box.input_findings()) + Findings(
            facts={"sites": len(self.sites)}
        )

    def path_groups(self, paths: Paths, seed: int) -> Groups:
        return dict(
            self.findings(
                lambda site: Findings(site.box.path_groups(site.paths(paths), site.seed(seed)))
            ).groups
        )

    def prior_path_groups(self, parameters: Tensor, keys: Tensor, workers: Workers) -> Groups:
        def of_a_site(site: Site) -> Findings:
            return Findings(site.box.prior_path_groups(site.parameters(parameters), site.keys(keys), workers))

        return dict(self.findings(of_a_site).groups)


def names_among_all(model: Model, box: BoxSystem, site: str) -> dict[str, str]:
    """For each of a site's own parameters."""
    names = {}
    for name, scalar in box.space.parameters.items():
        whole, place = (scalar.part.whole, scalar.part.places) if scalar.part else (name, ())
        names[name] = element_name(whole, [site, *place]) if model.parameters[whole].per_site else name
    return names


def _provenance(boxes: Mapping[str, BoxSystem]) -> Provenance:
    own = {name: box.provenance for name, box in boxes.items()}
    origins = {name: None if one.origin is None else str(one.origin) for name, one in own.items()}
    return Provenance(
        read=[f"at {name}, {'; '.join(one.read)}" for name, one in own.items()],
        origin=next(iter(own.values())).origin,
        climatology=all(one.climatology for one in own.values()),
        for_forecasts={"site_origins": origins},
    )
