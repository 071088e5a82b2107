"""The priors and the forcing under which a checkpoint goes on."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchbgc import models
from torchbgc.api.binding import AnySystem
from torchbgc.data.forcing import by_median_spacing
from torchbgc.errors import warn
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.choices import choices_of, set_on_the_instance, with_choices
from torchbgc.modelling.distributions import Within
from torchbgc.modelling.families import describe_prior, family_of
from torchbgc.modelling.hierarchy import DependentParameter
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.scalars import scalar_parameters, without_sites
from torchbgc.results.checkpoint import Checkpoint, digest

#: A prior with no text is known by its density at these unconstrained points.
_POINTS = (-20.3, -4.1, -1.3, -0.4, 0.3, 1.1, 3.7, 19.9)


def resumed_model(model: Configurable, checkpoint: Checkpoint) -> Configurable:
    """Where a release has changed a built-in default since the checkpoint was made, the stored one stands.

    What the user set, then or now, is left to be compared. The checkpoint is told what that is.
    """
    built_in = _built_in_defaults(model)
    checkpoint.asked = [name for name in model.parameters if name not in built_in]
    header = checkpoint.header()
    if header is None or "parameters" not in header["identity"]:
        return model
    now = choices_of(model)
    kept = {}
    for name, then in _stored_defaults(header, model).items():
        key = f"parameters.{name}"
        if name in built_in and then != now[key]:
            warn(f"The default of {name} is now {now[key]}. This run goes on as it began, with {then}.")
            kept[key] = then
    return _on_the_stored_scale(with_choices(model, kept), header["identity"])


def resumed_system(bind: Callable[[], AnySystem], checkpoint: Checkpoint) -> AnySystem:
    """A run that began with uneven forcing under the first release's rule keeps that forcing."""
    system = bind()
    header = checkpoint.header()
    stored = header["identity"].get("data") if header else None
    if stored is None or stored == system.identity()["data"]:
        return system
    with by_median_spacing():
        as_it_began = bind()
    if stored != as_it_began.identity()["data"]:
        return system
    warn(
        "This run goes on with its forcing as it began, which misses some of the unevenly spaced rows. "
        "To use them all, start again with --overwrite."
    )
    return as_it_began


def prior_identity(model: Configurable) -> dict[str, object]:
    """What the texts of the priors leave out: their limits, and the density of any that has no text."""
    scalars = scalar_parameters(without_sites(model.parameters), getattr(model, "coords", {}))
    free = [parameter for parameter in scalars.values() if parameter.prior is not None]
    return {"priors": [digest(_beyond_the_text(parameter)) for parameter in free]}


class _OnDeclaredSupport(Distribution):
    """The same prior, between the limits that it declares, which may be wider than its true ones."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]

    def __init__(self, prior: Distribution, density: Distribution) -> None:
        super().__init__(validate_args=False)
        self.text = describe_prior(prior)
        self.within = Within(density)
        self.declared = prior.support

    @property
    def support(self) -> constraints.Constraint | None:
        return self.declared

    def log_prob(self, value: Tensor) -> Tensor:
        return self.within.log_prob(value)

    def __repr__(self) -> str:
        return self.text


def _on_the_stored_scale(model: Configurable, identity: Mapping[str, Any]) -> Configurable:
    """The first release made its unconstrained points from each prior's declared support.

    They would stand for other values under the true one. So a run that began then keeps that scale.
    """
    parameters = dict(model.parameters)
    for name, parameter in model.parameters.items():
        if parameter.prior is None or not parameter.is_plain or parameter.flaw or family_of(parameter.prior):
            continue
        with suppress(NotImplementedError):  # that release took no prior without a support
            declared = replace(parameter, prior=_OnDeclaredSupport(parameter.prior, parameter.density))
            if declared.bounds != parameter.bounds:
                parameters[name] = declared
    as_released = model._with(parameters=parameters)
    began_then = "priors" not in identity or identity["priors"] == prior_identity(as_released)["priors"]
    return as_released if began_then else model


def _beyond_the_text(parameter: Parameter) -> np.ndarray:
    numbers = list(parameter.bounds)
    if isinstance(parameter, DependentParameter):
        numbers += parameter.marginal[: len(_POINTS)].tolist()
    elif parameter.prior is not None and family_of(parameter.prior) is None:
        numbers += parameter.unconstrained.log_density(torch.tensor(_POINTS, dtype=torch.float64)).tolist()
    return np.arcsinh(np.nan_to_num(numbers))  # which float32 can hold


def _built_in_defaults(model: Configurable) -> set[str]:
    """The parameters that are as a built-in model declares them, in a user's subclass too."""
    kinds: list[type[Configurable]] = [kind for kind in models.BUILT_IN.in_use() if isinstance(model, kind)]
    names = {
        name
        for name, parameter in model.parameters.items()
        if any(parameter is kind.parameters.get(name) for kind in kinds)
    }
    if type(model) in kinds:  # its constructor may add more
        added = {key.partition(".")[2] for key in set_on_the_instance(model) if key not in model._asked}
        names |= (added & model.parameters.keys()) - type(model).parameters.keys()
    return names


def _stored_defaults(header: Mapping[str, Any], model: Configurable) -> dict[str, float | str]:
    """The checkpoint's values and priors that its user did not set.

    The first release did not record which those were. Its priors are taken for defaults, and its values not.
    """
    fixed, priors = header["identity"]["parameters"]
    if "asked" in header:
        return {name: choice for name, choice in (fixed | priors).items() if name not in header["asked"]}
    return {
        name: priors[name] for name, p in model.parameters.items() if name in priors and p.prior is not None
    }
