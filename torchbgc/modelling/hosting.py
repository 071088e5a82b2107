"""Let a method that works on the host take tensors from any device."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

Method = TypeVar("Method", bound=Callable[..., Tensor])


def on_the_host(method: Method) -> Method:
    """Its result goes to the device of its first argument. Derivatives pass through."""

    @wraps(method)
    def moving(self: object, *args: Any, **kwargs: Any) -> Tensor:
        first = args[0] if args else next(iter(tree_leaves(kwargs)), None)
        if not isinstance(first, Tensor) or first.device.type == "cpu":
            return method(self, *args, **kwargs)
        args, kwargs = tree_map_only(Tensor, lambda tensor: tensor.cpu(), (args, kwargs))
        return method(self, *args, **kwargs).to(first.device)

    return cast(Method, moving)
