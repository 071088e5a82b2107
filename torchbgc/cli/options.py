"""Options that several commands share. Each group turns its flags into arguments of the Python call."""

import ast
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

import torchbgc
from torchbgc.errors import InputError

Arguments = dict[str, Any]
Text = str | None
Texts = list[str] | None
Count = int | None
Number = float | None


def option(text: str, *flags: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, metavar=metavar)


Json = Annotated[bool, option("Print one JSON object.", "--json")]
Obs = Annotated[str, option("The observations: a file, or osp or algae.", metavar="FILE")]
Overwrite = Annotated[bool, option("Replace the output if it exists.", "--overwrite")]


def sharing(*groups: Callable[..., Arguments]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the groups' flags to a command, whose first parameter gets what they return."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own, shared = (
            list(inspect.signature(command).parameters.values())[1:],
            {g: inspect.signature(g).parameters for g in groups},
        )

        def run(**given: object) -> None:
            arguments: Arguments = {}
            for group, names in shared.items():
                arguments |= group(**{name: given.pop(name) for name in names})
            command(arguments, **given)

        flags = [
            p.replace(kind=p.KEYWORD_ONLY)
            for p in own + [p for names in shared.values() for p in names.values()]
        ]
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
        return run

    return decorate


def pairs(items: Texts, flag: str, convert: Callable[[str], Any] = str) -> dict[str, Any]:
    table = {}
    for item in items or []:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"--{flag} takes NAME=VALUE, not '{item}'.")
        if name in table:
            raise InputError(f"--{flag} names {name} twice.")
        try:
            table[name] = convert(value)
        except ValueError:
            raise InputError(f"--{flag} {name}: '{value}' is not a number.") from None
    return table


def _literal(text: str) -> object:
    if "," in text:
        return tuple(_literal(part.strip()) for part in text.split(","))
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return text


Shape = Annotated[
    Texts,
    option(
        "An option of the model; `torchbgc models MODEL` lists them.",
        "--option",
        panel="Model",
        metavar="NAME=VALUE",
    ),
]


def shaped(model: str, options: Texts) -> Any:
    return torchbgc.load_model(model, **pairs(options, "option", _literal))


def model(
    model: Annotated[str, typer.Argument(help="A built-in name, or file.py:Name.", metavar="MODEL")],
    params: Annotated[
        Text, option("Fix parameters from a file, or at a run's medians.", panel="Model", metavar="FILE")
    ] = None,
    values: Annotated[Texts, option("Fix a parameter.", "--set", panel="Model", metavar="NAME=VALUE")] = None,
    prior: Annotated[
        Texts, option("Infer a parameter, as in 'k=Uniform(0, 20)'.", panel="Model", metavar="NAME=PRIOR")
    ] = None,
    drift: Annotated[
        Texts, option("Let a parameter walk, with this SD in a unit of time.", panel="Model", metavar="NAME=SD")
    ] = None,
    step: Annotated[
        Number, option("The length of one step, in the model's unit of time.", panel="Model")
    ] = None,
    options: Shape = None,
    sites: Annotated[
        Text,
        option(
            "The column of sites; or to simulate with no file, their names as A,B.",
            panel="Data",
            metavar="COLUMN",
        ),
    ] = None,
    start: Annotated[Text, option("The first day, or a date.", panel="Data", metavar="TIME")] = None,
    end: Annotated[Text, option("The last day, or a date.", panel="Data", metavar="TIME")] = None,
) -> Arguments:
    from torchbgc.api.loading import configured

    made, fixed, priors = shaped(model, options), pairs(values, "set", float), pairs(prior, "prior")
    if both := fixed.keys() & priors.keys():
        raise InputError(f"{min(both)} has both --set and --prior. Give one of them.")
    made = made.with_drift(pairs(drift, "drift", float)) if drift else made
    made = made if step is None else made.with_step(step)
    return {
        "model": configured(made, params, None),
        "params": fixed,
        "priors": priors,
        "sites": sites,
        "start": start,
        "end": end,
    }


@functools.wraps(model)
def model_or_run(**flags: Any) -> Arguments:
    from torchbgc.api.loading import is_a_result

    given = flags["model"]
    if not is_a_result(given):
        return model(**flags)
    if any(value not in (None, []) for name, value in flags.items() if name != "model"):
        raise InputError(f"{given} is a run, so it takes none of the options of a model.")
    return {"model": given}


def reading(
    columns: Annotated[
        Texts, option("The column for one of the model's names.", "--map", panel="Data", metavar="NAME=COLUMN")
    ] = None,
    units: Annotated[
        Texts, option("A variable's units, whatever the file says.", panel="Data", metavar="NAME=UNITS")
    ] = None,
    detection_limit: Annotated[
        Texts, option("Smaller values, zeros too, are censored.", panel="Data", metavar="NAME=LIMIT")
    ] = None,
    where: Annotated[
        Texts, option("Keep the rows with this value, or in LOW:HIGH.", panel="Data", metavar="COLUMN=VALUE")
    ] = None,
    missing: Annotated[Texts, option("Another mark for a missing value.", panel="Data", metavar="MARK")] = None,
    date_order: Annotated[Text, option("dmy, mdy or ymd.", panel="Data")] = None,
    decimal: Annotated[Text, option("The decimal mark.", panel="Data")] = None,
    encoding: Annotated[Text, option("The encoding of a text file.", panel="Data")] = None,
    sheet: Annotated[Text, option("The sheet of a workbook.", panel="Data")] = None,
    origin: Annotated[Text, option("The date of day 0.", panel="Data", metavar="DATE")] = None,
    max_gap: Annotated[Number, option("The longest gap in forcing to bridge, in days.", panel="Data")] = None,
    ignore: Annotated[
        Texts, option("A column that is to take no part.", panel="Data", metavar="COLUMN")
    ] = None,
) -> Arguments:
    tables = (
        pairs(columns, "map"),
        pairs(units, "units"),
        pairs(detection_limit, "detection-limit", float),
        pairs(where, "where"),
    )
    return {
        "reading": torchbgc.Reading(
            *tables,
            tuple(missing or ()),
            date_order,
            decimal,
            encoding,
            sheet,
            origin,
            max_gap,
            tuple(ignore or ()),
        )
    }


def inputs(
    forcing: Annotated[
        Text, option("The forcing, or a bloom model's covariates.", panel="Data", metavar="FILE")
    ] = None,
    connectivity: Annotated[
        Text, option("Shares from and to polygons, by week.", panel="Blooms", metavar="FILE")
    ] = None,
    volumes: Annotated[Text, option("The volume of each site.", panel="Blooms", metavar="FILE")] = None,
    retention: Annotated[
        Number, option("With no connectivity, the share that a site keeps for a week.", panel="Blooms")
    ] = None,
    extend: Annotated[
        Text, option("Fill the weeks that connectivity lacks: cycle or mean.", panel="Blooms")
    ] = None,
    geometry: Annotated[
        Text, option("The polygons as GeoJSON, for a map.", panel="Blooms", metavar="FILE")
    ] = None,
) -> Arguments:
    return {
        "forcing": forcing,
        "polygons": torchbgc.Polygons(connectivity, volumes, retention, extend, geometry),
    }


def compute(
    seed: Annotated[int, option("The same seed gives the same result.", panel="Running")] = 0,
    backend: Annotated[str, option("auto, fused or torch.", panel="Running")] = "auto",
    device: Annotated[str, option("auto, cpu, cuda or cuda:N.", panel="Running")] = "auto",
    dtype: Annotated[str, option("float32 or float64.", panel="Running")] = "float32",
    threads: Annotated[Count, option("CPU threads. The default is every core.", panel="Running")] = None,
    solver: Annotated[
        Text,
        option(
            "rk43, bosh3, dopri5, rosenbrock if it is stiff, or torchdiffeq:dopri5 and its kin.",
            panel="Running",
        ),
    ] = None,
    rtol: Annotated[Number, option("The solver's relative tolerance.", panel="Running")] = None,
    atol: Annotated[
        Number, option("An absolute tolerance. Unasked, each state's follows its own size.", panel="Running")
    ] = None,
    scheduler: Annotated[
        Text, option("Spread the work over this Dask cluster.", panel="Running", metavar="ADDRESS")
    ] = None,
    overwrite: Annotated[bool, option("Replace the output if it exists.", "--overwrite")] = False,
    quiet: Annotated[bool, option("Show no progress.", "--quiet")] = False,
) -> Arguments:
    chosen = torchbgc.Compute(backend, device, dtype, threads, solver, rtol, scheduler, atol)
    return {"seed": seed, "compute": chosen, "overwrite": overwrite, "progress": not quiet}


def particles(
    particles: Annotated[Count, option("Particles in each filter. The default is chosen for you.")] = None,
    paths: Annotated[int, option("State paths to keep.")] = 400,
    resampling: Annotated[str, option("systematic, stratified, multinomial or residual.")] = "systematic",
    ess_threshold: Annotated[float, option("Resample below this share of effective particles.")] = 0.5,
) -> Arguments:
    return {"particles": particles, "paths": paths, "resampling": resampling, "ess_threshold": ess_threshold}


#: The groups of every command that runs a model.
RUNNING = (inputs, reading, compute)
