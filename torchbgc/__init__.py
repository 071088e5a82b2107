"""Fast Bayesian inference for plankton and marine biogeochemical models.

The names below are the public API. Each is imported when it is first used, so that the command line
starts at once.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Any

from torchbgc.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from torchbgc.public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name != "__all__" and (name.startswith("_") or name in _PACKAGES):
        raise AttributeError(f"module 'torchbgc' has no attribute '{name}'")
    public = import_module("torchbgc.public")
    if name != "__all__" and name not in public.__all__:
        raise AttributeError(f"module 'torchbgc' has no attribute '{name}'")
    return getattr(public, name)


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))


#: Python asks for these as attributes before it imports them, which must not load the whole API.
_PACKAGES = {module.name for module in iter_modules(__path__)}  # noqa: F405
