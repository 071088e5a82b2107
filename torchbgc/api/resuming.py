"""The priors under which a checkpoint goes on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchbgc import models
from torchbgc.errors import warn
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.choices import choices_of, set_on_the_instance, with_choices
from torchbgc.modelling.priors import Parameter, family_of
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
    return with_choices(model, kept)


def prior_identity(model: Configurable) -> dict[str, object]:
    """What the texts of the priors leave out: their limits, and the density of any that has no text."""
    free = [parameter for parameter in model.parameters.values() if parameter.prior is not None]
    return {"priors": [digest(_beyond_the_text(parameter)) for parameter in free]}


def _beyond_the_text(parameter: Parameter) -> np.ndarray:
    numbers = list(parameter.bounds)
    if parameter.prior is not None and family_of(parameter.prior) is None:
        numbers += parameter.unconstrained.log_density(torch.tensor(_POINTS, dtype=torch.float64)).tolist()
    return np.arcsinh(np.nan_to_num(numbers))  # which float32 can hold


def _built_in_defaults(model: Configurable) -> set[str]:
    """The parameters that are as a built-in model declares them, in a user's subclass too."""
    kinds: list[type[Configurable]] = [kind for kind in models.BUILT_IN.values() if isinstance(model, kind)]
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
