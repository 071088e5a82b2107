"""The public API and the flags, against the list of what has been released."""

import inspect

import typer

import torchbgc
from tests.support import ROOT
from torchbgc import plots
from torchbgc.cli.main import app
from torchbgc.models import BUILT_IN


def arguments(function):
    for n, p in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {n}" if p.kind == p.POSITIONAL_OR_KEYWORD else ""
        yield p.name + place + ("" if p.default is p.empty else f"={p.default!r}")


def surface():
    """Each public thing, and its arguments, flags or parameters."""
    found = {}
    for module in (torchbgc, plots):
        for name in module.__all__:
            thing = getattr(module, name)
            plain = isinstance(thing, type) and issubclass(thing, Exception | torchbgc.Flat)
            found[name] = [] if plain else list(arguments(thing))
            for method, function in (
                inspect.getmembers(thing, inspect.isfunction) if isinstance(thing, type) and not plain else []
            ):
                if (
                    name in ("Run", "Model", "ColumnModel", "NetworkModel", "Noise")
                    and method[0] != "_"
                    or method == "to_dict"
                ):
                    found[f"{name}.{method}"] = list(arguments(function))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"torchbgc {name}"] = [flag for parameter in command.params for flag in parameter.opts]
    for name in BUILT_IN:
        described = torchbgc.describe(name)
        found[f"model {name}"] = [*described["parameters"], *described["options"]]
    return found


def test_nothing_released_has_changed_and_nothing_new_is_unlisted():
    lines = (ROOT / "tests" / "stored" / "api.txt").read_text().splitlines()
    listed = {
        name: set(filter(None, rest.strip().split("; ")))
        for name, rest in (line.split(":", 1) for line in lines)
    }
    assert {name: set(items) for name, items in surface().items()} == listed
