"""Watch or replace the torch functions that a model's methods call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch.overrides import TorchFunctionMode


class Call(NamedTuple):
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]

    @property
    def name(self) -> str:
        """The same for a function, a method and an operator: `torch.abs`, `x.abs()` and `abs(x)` are "abs"."""
        return getattr(self.function, "__name__", "").strip("_")

    def made(self) -> Any:
        return self.function(*self.args, **self.kwargs)


class Intercepting(TorchFunctionMode):
    """Within it, each call of a torch function in this thread goes to `answer`."""

    def answer(self, call: Call) -> object:
        raise NotImplementedError

    def __torch_function__(
        self, func: Callable[..., Any], types: Sequence[type], args: Sequence[Any] = (), kwargs: Any = None
    ) -> object:
        if any(hasattr(kind, "hides_members") for kind in types):
            return NotImplemented  # a `Vector` then makes a call for each element, and those come here
        return self.answer(Call(func, args, kwargs or {}))
