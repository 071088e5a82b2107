"""Keep an unused Dask from slowing the start of a command."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

from torchbgc.models import BUILT_IN


class _WithoutDask(PathFinder):
    """A None in `sys.modules` would be shorter, but xarray takes any entry there for Dask itself."""

    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return None if fullname == "dask" else super().find_spec(fullname, path, target)


def hide_dask_if_unused(words: list[str]) -> None:
    """If it is installed, xarray and pint spend half a second importing it, just to ask what an array is.

    Only a scheduler or a user's own model can need it. So it is hidden where a built-in model is named.
    """
    has_a_built_in_model = len(words) > 1 and words[1] in BUILT_IN
    has_a_scheduler = any(word.startswith("--scheduler") for word in words)
    is_a_fresh_process = "xarray" not in sys.modules
    if has_a_built_in_model and not has_a_scheduler and is_a_fresh_process:
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]
