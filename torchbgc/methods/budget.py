"""How much work a method takes on, counted in operations. Two cores do about 4e10 a second."""

from torchbgc.likelihoods.abilities import KnowsItsCost
from torchbgc.likelihoods.base import Likelihood

#: What a run takes unasked: about an hour of two cores. A GPU is given more, and the `torch` back end less.
_WHOLE_RUN = 1.5e14
_ON_A_GPU, _WITHOUT_KERNELS = 20.0, 1 / 20
#: What a sampler spends on each point beside its likelihood.
_FOR_A_POINT = 2e5
#: A likelihood that does not know its cost is taken to need this much for each step, as a filter in tensors
#: does.
_UNKNOWN_STEP = 3e5
#: A batch is worth about half a second, or has this many points if that is more. But the driver acts only
#: between batches, so none is worth over some seconds. Beyond the last count of points, a wider one is no
#: faster.
_USUAL_BATCH, _WIDE, _LONGEST_BATCH, _WIDEST = 2e10, 768, 6e11, 2**14


def operations(likelihood: Likelihood) -> float:
    """For each point."""
    own = (
        likelihood.operations
        if isinstance(likelihood, KnowsItsCost)
        else _UNKNOWN_STEP * likelihood.system.steps
    )
    return own + _FOR_A_POINT


def whole_run(likelihood: Likelihood) -> float:
    target = likelihood.system.target
    if target.device.type == "cuda":
        return _WHOLE_RUN * _ON_A_GPU
    return _WHOLE_RUN * (1 if target.backend == "fused" else _WITHOUT_KERNELS)


def batch_size(likelihood: Likelihood) -> int:
    scale = _ON_A_GPU if likelihood.system.target.device.type == "cuda" else 1
    each = operations(likelihood) / scale
    return max(1, int(min(max(_USUAL_BATCH / each, _WIDE * scale), _LONGEST_BATCH / each, _WIDEST * scale)))
