"""The weights of a `torch.nn` module, as parameters to infer."""

from torch import nn
from torch.distributions import Distribution, Normal

from torchbgc.errors import ModelError
from torchbgc.modelling.families import PriorFunction
from torchbgc.modelling.priors import Parameter

#: The attribute by which a tensor keeps the name of its entry, so that one lost to a namesake is noticed.
ENTRY = "_entry_in_torchbgc"


def weights(
    module: nn.Module, prior: Distribution | PriorFunction | None = None, name: str = "net"
) -> dict[str, Parameter]:
    """Entries for a model's `parameters`, such as `net_0_weight`. The module then runs on their values.

    Each weight has this prior, or else Normal(0, 1). Its present value serves as the typical one.
    Each module of a model needs a `name` of its own.
    """
    if not isinstance(module, nn.Module):
        raise ModelError(f"`weights` takes a torch.nn.Module, not a {type(module).__name__}.")
    entries = {}
    for own, tensor in module.named_parameters():
        entry = f"{name}_{own.replace('.', '_')}"
        setattr(tensor, ENTRY, entry)
        entries[entry] = Parameter(
            Normal(0.0, 1.0) if prior is None else prior,  # type: ignore[arg-type]
            description=f"{own} of {name}",
            value=tensor.tolist(),  # type: ignore[arg-type]
            shape=tuple(tensor.shape),
            weights=tensor,
        )
    return entries
