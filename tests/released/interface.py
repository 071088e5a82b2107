"""The public interface as a list of promises, in the form of tests/stored/api.txt.

Each line of that file is `subject: promise; promise; ...`. A later release may add subjects and promises. It
keeps every one that is there, and `needs` nothing more. This file uses only the public interface, so that it
runs against any release.
"""

import inspect
from unittest import mock

import typer

import torchbgc
from tests.released.jobs import STORED
from tests.support import printed_by, run_command
from torchbgc import plots

RECORD = STORED / "api.txt"

_EVERY_MODEL = "name parameters parameter_name with_values with_priors"
#: What an object offers beside its constructor's arguments. Its other members are internal.
MEMBERS = {
    "Run": "__getitem__ __contains__ _repr_html_ settings facts summary save to_csv",
    "Summary": "_repr_html_ trusted verdict to_dict",
    "Model": f"{_EVERY_MODEL} with_drift with_step states forcing observed drifting step solver rtol atol "
    "initial before_step rates after_step diagnose",
    "ColumnModel": f"{_EVERY_MODEL} tracers observed sinking nutrient widths midpoints "
    "constants initial attenuation rates diagnose",
    "NetworkModel": f"{_EVERY_MODEL} favourable initiation growth_before growth_after guess",
    "Parameter": "typical",
    "Noise": "normal uniform gamma",
    "log_posterior()": "__call__ names values locate pyro_model",
    "profile_cost()": "__call__ names predict residuals",
}


def read_record():
    record = {}
    for line in RECORD.read_text().splitlines():
        subject, _, promises = line.partition(":")
        record[subject] = promises.strip().split("; ") if promises else []
    return record


def write_record(record):
    lines = [f"{subject}: {'; '.join(promises)}".rstrip() for subject, promises in record.items()]
    RECORD.write_text("\n".join(lines) + "\n")


def broken_promises(released, current):
    """What a program written against `released` would miss in `current`."""
    broken = []
    for subject, promises in released.items():
        if subject not in current:
            broken.append(f"{subject} is gone")
            continue
        for promise in promises:
            if promise not in current[subject] and not promise.startswith("needs "):
                broken.append(f"{subject} has lost '{promise}'")
        for promise in current[subject]:
            if promise not in promises and promise.startswith("needs "):
                broken.append(f"{subject} now {promise}")
    return broken


def current_interface():
    """It needs the jobs' inputs in the working folder."""
    return dict([*_names(), *_members(), *_commands(), *_models()])


def arguments_of(function):
    promises = []
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        name = argument.name
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            promises.append(f"takes any {argument.kind.description} arguments")
            continue
        if argument.kind != argument.KEYWORD_ONLY:
            promises.append(f"takes {name} at {place}")
        if argument.kind != argument.POSITIONAL_ONLY:
            promises.append(f"takes {name}")
        promises.append(
            f"needs {name}" if argument.default is argument.empty else f"{name}={argument.default!r}"
        )
    return promises


def _names():
    """Each public function and class: its arguments, and its bases that a program can name."""
    classes = [getattr(torchbgc, name) for name in torchbgc.__all__]
    for module in (torchbgc, plots):
        for name in module.__all__:
            thing = getattr(module, name)
            lineage = getattr(thing, "__mro__", [thing])
            promises = [
                f"derives from {base.__name__}"
                for base in lineage[1:-1]
                if base in classes or base.__module__ == "builtins"
            ]
            if BaseException not in lineage and thing is not torchbgc.Flat:  # these inherit their arguments
                promises += arguments_of(thing)
            yield f"{module.__name__}.{name}", promises


def _examples():
    """One object of each kind, since many attributes are not on the class."""
    run = torchbgc.open_run(STORED / "format-1.nc")
    eager = torchbgc.Compute(backend="torch")
    examples = {"Run": run, "Summary": run.summary(), "Noise": torchbgc.Noise}
    for name in ("Compute", "Design", "Polygons", "Reading", "Model", "ColumnModel", "NetworkModel"):
        examples[name] = getattr(torchbgc, name)()
    return examples | {
        "Forcing": torchbgc.Forcing(),
        "State": torchbgc.State(),
        "Parameter": torchbgc.Parameter(value=1.0),
        "Profile": torchbgc.Profile("1"),
        "Autoregressive": torchbgc.Autoregressive(10, 0.5, 0.1),
        "RandomWalk": torchbgc.RandomWalk(0.1),
        "NormalError": torchbgc.NormalError(0.1),
        "LogNormalError": torchbgc.LogNormalError(0.1),
        "log_posterior()": torchbgc.log_posterior("models.py:Relaxing", "linear.csv", compute=eager),
        "profile_cost()": torchbgc.profile_cost("column", "bottles.csv", forcing="station.nc", compute=eager),
    }


def _members():
    for kind, example in _examples().items():
        fields = list(inspect.signature(getattr(torchbgc, kind)).parameters) if kind in torchbgc.__all__ else []
        for name in fields + MEMBERS.get(kind, "").split():
            if not hasattr(example, name):
                continue
            member = getattr(example, name)
            if not callable(member):
                yield f"{kind}.{name}", ["is a value"]
            elif name.startswith("_"):  # Python or Jupyter calls these, so their arguments' names are free
                yield f"{kind}.{name}", ["is a method"]
            else:
                yield f"{kind}.{name}", ["is a method", *arguments_of(member)]


def _command_line():
    """The command that `python -m torchbgc` would run, wherever it is defined."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as started:
        run_command("")
    return typer.main.get_command(started.call_args.args[0])


def _commands():
    root = _command_line()
    for title, command in [("torchbgc", root), *((f"torchbgc {n}", c) for n, c in root.commands.items())]:
        promises = []
        positional = [flag for flag in command.params if flag.param_type_name == "argument"]
        for flag in command.params:
            names = [f"argument {positional.index(flag)}"] if flag in positional else flag.opts
            for name in names:
                promises.append(f"{name} is {_kind_of_flag(flag)}")
                promises.append(f"needs {name}" if flag.required else f"{name}={flag.default!r}")
        yield title, promises


def _kind_of_flag(flag):
    if getattr(flag, "is_flag", False):
        return "a switch"
    return "repeatable" if flag.multiple else "one value"


def _models():
    """Names, aliases, units and options. Values and priors are left to each model's own tests."""
    for name in printed_by("models")["models"]:
        model = torchbgc.load_model(name)
        described = torchbgc.describe(name)
        for table in ("parameters", "states", "observed", "forcing"):
            promises = []
            for entry, row in described.get(table, {}).items():
                declared = getattr(model, table, {}).get(entry)
                promises.append(entry if table == "parameters" else f"{entry} in {row['units']}")
                promises += [f"{alias} means {entry}" for alias in getattr(declared, "aliases", ())]
            if promises:
                yield f"model {name}, {table}", promises
        free = [entry for entry, row in described["parameters"].items() if row["prior"] != "fixed"]
        yield f"model {name}, inferred in this order", [" ".join(free)]
        options = [f"{option}={row['value']!r}" for option, row in described["options"].items()]
        if options:
            yield f"model {name}, options", options
