"""Find out whether equations can jump."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch.overrides import TorchFunctionMode

_COMPARISONS = ("lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal")
_STAIRS = ("floor", "ceil", "round", "trunc", "frac", "sign", "heaviside", "remainder", "fmod", "floor_divide")


class Switches(TorchFunctionMode):
    """It notes whether a comparison or a step function is `found` within it."""

    found = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        self.found |= getattr(func, "__name__", "").strip("_") in (*_COMPARISONS, *_STAIRS, "floordiv", "mod")
        return func(*args, **(kwargs or {}))
