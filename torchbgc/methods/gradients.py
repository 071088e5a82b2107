"""What a method that follows gradients must know of its likelihood."""

from torchbgc.errors import warn
from torchbgc.likelihoods.abilities import KnowsConditions
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Check


def warn_of_conditions(likelihood: Likelihood) -> list[Check]:
    """Name the parameters that stand only in conditions. The check fails if some have no gradient at all."""
    if not isinstance(likelihood, KnowsConditions):
        return []
    conditional = likelihood.conditional()
    if conditional.warning:
        warn(conditional.warning)
    names = ", ".join(conditional.flat)
    problem = f"The fit had no gradient to follow for {names}. Smooth the condition, or use `sample`."
    return [Check("gradients", not conditional.flat, problem)]
