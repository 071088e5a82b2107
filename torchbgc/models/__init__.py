"""The built-in models: equations only. Each is imported when it is first used, since some priors load much."""

import sys
from collections.abc import Iterator, Mapping
from importlib import import_module

#: By each model's name, its module and its class.
_PLACES = {
    "npzd": ("npzd", "NPZD"),
    "npzd-libbi": ("npzd", "NPZDLibBi"),
    "algae": ("algae", "Algae"),
    "npz": ("npz", "NPZ"),
    "column": ("column", "SizeStructured"),
    "hab": ("hab", "HAB"),
}


class _BuiltIn(Mapping[str, type]):
    def __getitem__(self, name: str) -> type:
        module, kind = _PLACES[name]
        return getattr(import_module(f"{__name__}.{module}"), kind)

    def __contains__(self, name: object) -> bool:
        return name in _PLACES

    def __iter__(self) -> Iterator[str]:
        return iter(_PLACES)

    def __len__(self) -> int:
        return len(_PLACES)

    def in_use(self) -> list[type]:
        """Those that have been imported. No model at hand can be of any other."""
        return [self[name] for name, (module, _) in _PLACES.items() if f"{__name__}.{module}" in sys.modules]


BUILT_IN = _BuiltIn()


def __getattr__(attribute: str) -> object:
    """The classes, and their modules."""
    for name, (module, kind) in _PLACES.items():
        if attribute in (module, kind):
            return BUILT_IN[name] if attribute == kind else import_module(f"{__name__}.{module}")
    raise AttributeError(f"module '{__name__}' has no attribute '{attribute}'")
