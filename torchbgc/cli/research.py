"""The commands that evaluate, compare and plan: `likelihood`, `compare`, `sensitivity` and `rank-designs`."""

import math
import re
from typing import Annotated

import typer

import torchbgc
from torchbgc.cli import options
from torchbgc.cli.options import Arguments, Count, Json, Obs, Overwrite, Text, Texts, option, pairs, sharing
from torchbgc.cli.printing import show_findings, show_run
from torchbgc.errors import InputError

AnyOutput = Annotated[Text, option("The result file, for `report`.", "-o", "--output", metavar="RUN")]


@sharing(options.model, *options.RUNNING)
def likelihood(
    shared: Arguments,
    obs: Obs,
    parameter_sets: Annotated[
        Text,
        option("A table with a row for each set, or a run. The default is the typical values.", metavar="FILE"),
    ] = None,
    method: Annotated[str, option("auto, or a likelihood as in `sample`.")] = "auto",
    particles: Annotated[Count, option("Particles in each filter.")] = None,
    as_json: Json = False,
) -> None:
    """The log-likelihood of each set of parameters.

    Example: torchbgc likelihood npzd --obs data.nc --method gaussian
    """
    from torchbgc.api.likelihood import of_each_set

    del shared["overwrite"]
    found = of_each_set(obs=obs, parameter_sets=parameter_sets, method=method, particles=particles, **shared)
    rows = {
        str(number): {name: value if math.isfinite(value) else "-inf" for name, value in row.items()}
        for number, row in enumerate(found.to_dict("records"), 1)
    }
    show_findings({"sets": rows}, as_json)


def compare(
    runs: Annotated[list[str], typer.Argument(help="Two result files or more.", metavar="RUN...")],
    output: AnyOutput = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Rank runs on the same data, by their evidence and their one-step-ahead scores.

    Example: torchbgc filter npzd --obs data.nc -o typical.nc

    Example: torchbgc compare posterior.nc typical.nc
    """
    show_run(torchbgc.compare(runs, output=output, overwrite=overwrite), as_json)


@sharing(options.model_or_run, *options.RUNNING)
def sensitivity(
    shared: Arguments,
    of: Annotated[Texts, option("A state or output. The default is those observed.", metavar="NAME")] = None,
    samples: Annotated[Count, option("Base samples. Each takes a run for every factor, and two more.")] = None,
    log: Annotated[bool, option("Take the logarithms of the states.", "--log")] = False,
    output: AnyOutput = None,
    as_json: Json = False,
) -> None:
    """A model's Sobol indices over time. Given a run as MODEL, how far each posterior leans on the prior.

    Example: torchbgc sensitivity npzd --end 60 --of Chla --log --samples 512

    Example: torchbgc sensitivity posterior.nc
    """
    show_run(torchbgc.sensitivity(of=of or None, samples=samples, log=log, output=output, **shared), as_json)


def _forcing(
    forcing: Annotated[Text, option("The forcing.", panel="Data", metavar="FILE")] = None,
) -> Arguments:
    return {"forcing": forcing}


@sharing(options.model, _forcing, options.reading, options.compute)
def rank_designs(
    shared: Arguments,
    design: Annotated[
        list[str],
        option(
            "A plan, as 'both: N=30, Chla=7' for days between samples, or 'old: FILE'.", metavar="NAME: PLAN"
        ),
    ],
    of: Annotated[
        Texts, option("A parameter, state or output to narrow. The default is every parameter.", metavar="NAME")
    ] = None,
    ahead: Annotated[
        Texts, option("A state or output whose forecast is to be narrowed.", metavar="NAME")
    ] = None,
    until: Annotated[Text, option("The end of that forecast.", metavar="TIME")] = None,
    cost: Annotated[
        Texts, option("The price of one sample of a variable, or a plan's fixed price.", metavar="NAME=PRICE")
    ] = None,
    twins: Annotated[int, option("Twins for each plan.")] = 30,
    checked: Annotated[int, option("How many of them `sample` repeats, as a check.")] = 1,
    method: Annotated[str, option("gaussian, or sample for every twin.")] = "gaussian",
    output: AnyOutput = None,
    as_json: Json = False,
) -> None:
    """Rank sampling plans by how far they would narrow parameters, states or forecasts.

    Example: torchbgc rank-designs npzd --end 60 --design "a: N=10" --design "b: Chla=5" --twins 2 --checked 0
    """
    run = torchbgc.rank_designs(
        designs=_designs(design),
        of=of,
        ahead=ahead,
        until=until,
        costs=pairs(cost, "cost", float),
        twins=twins,
        checked=checked,
        method=method,
        output=output,
        **shared,
    )
    show_run(run, as_json)


def _designs(texts: list[str]) -> "dict[str, torchbgc.Design]":
    designs = {}
    for text in texts:
        name, colon, plan = (part.strip() for part in text.partition(":"))
        plan = plan if colon else name
        if not name or not plan:
            raise InputError(f"--design takes 'NAME: N=30, Chla=7' or 'NAME: FILE', not '{text}'.")
        if name in designs:
            raise InputError(f"--design names {name} twice.")
        if "=" in plan:
            designs[name] = torchbgc.Design(pairs(re.split(r",(?![^[]*\])", plan), "design", float))
        else:
            designs[name] = torchbgc.Design(like=plan)
    return designs
