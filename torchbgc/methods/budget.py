"""How much work a method takes on, counted in operations. Two cores do about 4e10 a second."""

from torchbgc.likelihoods.abilities import KnowsItsCost
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.cost import SLOWNESS_OF_TENSORS

#: What a run takes unasked: about an hour of two cores. A GPU is given more, and the `torch` back end less.
_WHOLE_RUN = 1.5e14
#: A multiprocessor of a GPU is taken to do this share of what two cores do, which is a cautious estimate.
_FOR_A_MULTIPROCESSOR = 0.4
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


def _speed(likelihood: Likelihood) -> float:
    """Beside that of two cores."""
    return max(1.0, _FOR_A_MULTIPROCESSOR * likelihood.system.target.multiprocessors)


def whole_run(likelihood: Likelihood) -> float:
    has_kernels = likelihood.system.target.backend == "fused"
    return _WHOLE_RUN * _speed(likelihood) / (1 if has_kernels else SLOWNESS_OF_TENSORS)


def fewest_at_once(likelihood: Likelihood) -> int:
    """The points that fill a GPU, where fewer would take nearly as long. For a CPU it is 1."""
    target = likelihood.system.target
    if not target.multiprocessors:
        return 1
    affordable = _LONGEST_BATCH * _speed(likelihood) / operations(likelihood)
    return max(1, int(min(target.tasks_to_fill, affordable)))


def batch_size(likelihood: Likelihood) -> int:
    """A likelihood splits a batch that does not fit in memory."""
    each = operations(likelihood) / _speed(likelihood)
    widest = max(_WIDEST, fewest_at_once(likelihood))
    usual = min(max(_USUAL_BATCH / each, _WIDE), _LONGEST_BATCH / each, widest)
    return max(fewest_at_once(likelihood), int(usual))
