"""The `torchbgc` command."""

import atexit
import gc
import sys
import warnings
from typing import Annotated

import typer

import torchbgc
from torchbgc.cli import options, research
from torchbgc.cli.options import (
    Arguments,
    Count,
    Json,
    Number,
    Obs,
    Overwrite,
    Text,
    Texts,
    option,
    pairs,
    sharing,
)
from torchbgc.cli.printing import show_findings, show_run
from torchbgc.cli.start_up import hide_dask_if_unused
from torchbgc.errors import InputError
from torchbgc.models import BUILT_IN

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Output = Annotated[str, option("The result file.", "-o", "--output", metavar="RUN")]
Resume = Annotated[bool, option("Continue or extend the run in the output.", "--resume")]
Stored = Annotated[str, typer.Argument(help="A result file.", metavar="RUN")]
#: Imports make a million objects that last. At Python's own 700, looking for garbage among them takes two
#: seconds.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _finish(run: "torchbgc.Run", as_json: bool) -> None:
    show_run(run, as_json)
    if run.facts.get("interrupted"):
        raise typer.Exit(130)


def _version(asked: bool) -> None:
    if asked:
        print(f"torchbgc {torchbgc.__version__}")
        raise typer.Exit


@app.callback()
def about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fast Bayesian inference for plankton and marine biogeochemical models. Start with `torchbgc demo`."""


@app.command()
@sharing(options.compute)
def demo(
    shared: Arguments,
    output: Annotated[str, option("The folder to write.", "-o", "--output", metavar="DIR")] = "torchbgc-demo",
    draws: Annotated[Count, option("Draws in each chain. The default runs until they agree.")] = None,
    as_json: Json = False,
) -> None:
    """The whole workflow on simulated data: a posterior beside its truth, a forecast and a report.

    Example: torchbgc demo -o tour
    """
    _finish(torchbgc.demo(output, draws=draws, **shared), as_json)


@app.command()
def models(
    model: Annotated[Text, typer.Argument(help="A built-in name, or file.py:Name.", metavar="[MODEL]")] = None,
    shape: options.Shape = None,
    as_json: Json = False,
) -> None:
    """List the models, or one model's parameters, priors, units and inputs.

    Example: torchbgc models npzd
    """
    if model:
        show_findings(torchbgc.describe(options.shaped(model, shape)), as_json)
    else:
        show_findings(
            {"models": {name: {"about": torchbgc.describe(name)["about"]} for name in BUILT_IN}}, as_json
        )


@app.command()
@sharing(options.model, *options.RUNNING)
def simulate(
    shared: Arguments,
    output: Output,
    members: Annotated[
        int, option("Draws from the prior. One runs at the typical values, and can be given to --obs.")
    ] = 1,
    obs: Annotated[Text, option("Observe the variables and times of this file.", metavar="FILE")] = None,
    parameter_sets: Annotated[
        Text, option("Run each row of this table, or the draws of this run.", metavar="FILE")
    ] = None,
    every: Annotated[
        Texts, option("Observe a variable this often. The default is all, weekly.", metavar="NAME=DAYS")
    ] = None,
    as_json: Json = False,
) -> None:
    """Prior ensembles, and synthetic observations.

    Example: torchbgc simulate npzd --end 180 --every N=10 --every Chla=10 -o data.nc
    """
    design = torchbgc.Design(pairs(every, "every", float), like=obs)
    run = torchbgc.simulate(
        members=members, parameter_sets=parameter_sets, design=design, output=output, **shared
    )
    _finish(run, as_json)


@app.command()
@sharing(options.reading)
def inspect(
    shared: Arguments,
    file: Annotated[str, typer.Argument(help="Any file of data.", metavar="FILE")],
    as_json: Json = False,
) -> None:
    """Show how a file will be read.

    Example: torchbgc inspect data.nc
    """
    show_findings(torchbgc.inspect(file, **shared), as_json)


@app.command()
@sharing(options.model, options.particles, *options.RUNNING)
def filter(
    shared: Arguments,
    obs: Obs,
    output: Annotated[
        Text, option("The result file, with smoothed states.", "-o", "--output", metavar="RUN")
    ] = None,
    method: Annotated[str, option("particle, guided, gaussian or ukf.")] = "particle",
    as_json: Json = False,
) -> None:
    """The likelihood and the states at fixed parameters.

    Example: torchbgc filter npzd --obs data.nc --set mu_g_max=1.5
    """
    shared["paths"] *= output is not None or method == "ukf"  # they would be thrown away
    _finish(torchbgc.filter(obs=obs, method=method, output=output, **shared), as_json)


@app.command()
@sharing(options.model, options.particles, *options.RUNNING)
def sample(
    shared: Arguments,
    obs: Obs,
    output: Output,
    method: Annotated[str, option("auto, pmmh, pmmh-ukf, mh, dram, smc2 or gibbs.")] = "auto",
    likelihood: Annotated[
        str,
        option(
            "auto, particle, guided, deterministic, bottles or network; or, as approximations, gaussian, "
            "unscented, profiles or enumeration."
        ),
    ] = "auto",
    chains: Annotated[Count, option("Chains to run at once.")] = None,
    warmup: Annotated[Count, option("Draws of warm-up in each chain.")] = None,
    draws: Annotated[Count, option("Draws in each chain. The default runs until they agree.")] = None,
    resume: Resume = False,
    as_json: Json = False,
) -> None:
    """The posterior and the evidence, by Markov chains that run until they agree.

    Example: torchbgc sample npzd --obs data.nc -o posterior.nc
    """
    _finish(
        torchbgc.sample(
            obs=obs,
            method=method,
            likelihood=likelihood,
            chains=chains,
            warmup=warmup,
            draws=draws,
            output=output,
            resume=resume,
            **shared,
        ),
        as_json,
    )


@app.command()
@sharing(options.model, *options.RUNNING)
def fit(
    shared: Arguments,
    obs: Obs,
    output: Output,
    method: Annotated[str, option("auto, or mle for the maximum likelihood and profile intervals.")] = "auto",
    profile: Annotated[
        Texts, option("A parameter whose interval mle is to find, or none. The default is all.", metavar="NAME")
    ] = None,
    restarts: Annotated[Count, option("Starting points to try.")] = None,
    steps: Annotated[Count, option("The most steps from each start.")] = None,
    particles: Annotated[Count, option("Particles in each filter. The default is chosen for you.")] = None,
    resume: Resume = False,
    as_json: Json = False,
) -> None:
    """A quick answer: SVI that is checked and corrected, least squares for column, or maximum likelihood.

    Example: torchbgc simulate hab --option weeks=60 --set mu0=-4 -o counts.nc

    Example: torchbgc fit hab --obs counts.nc --restarts 1 -o blooms.nc
    """
    names = [] if profile == ["none"] else profile or None
    effort: Arguments = {"profile": names, "restarts": restarts, "steps": steps, "particles": particles}
    _finish(torchbgc.fit(obs=obs, method=method, output=output, resume=resume, **effort, **shared), as_json)


@app.command()
@sharing(*options.RUNNING)
def forecast(
    shared: Arguments,
    run: Stored,
    until: Annotated[str, option("The last day, or a date.", metavar="TIME")],
    output: Output,
    obs: Annotated[Text, option("Later observations, to score the forecast.", metavar="FILE")] = None,
    members: Annotated[int, option("The size of the ensemble.")] = 4000,
    threshold: Annotated[Number, option("The density whose risk is wanted.", panel="Blooms")] = None,
    model: Annotated[Text, option("Your own model again, as file.py:Name.")] = None,
    as_json: Json = False,
) -> None:
    """Carry a run's posterior forward in time.

    Example: torchbgc forecast posterior.nc --until 270 -o forecast.nc
    """
    _finish(
        torchbgc.forecast(
            run, until, obs=obs, members=members, threshold=threshold, model=model, output=output, **shared
        ),
        as_json,
    )


app.command()(research.likelihood)
app.command()(research.compare)
app.command()(research.sensitivity)
app.command()(research.rank_designs)


@app.command()
def summary(
    run: Stored,
    csv: Annotated[Text, option("Also write the run as tables in this folder.", metavar="DIR")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """What a run found, and whether it can be trusted.

    Example: torchbgc summary posterior.nc --csv tables
    """
    opened = torchbgc.open_run(run)
    if csv:
        opened.to_csv(csv, overwrite)
    show_run(opened, as_json)


@app.command()
def outputs(
    run: Stored,
    output: Output,
    model: Annotated[Text, option("Your own model again, with its outputs, as file.py:Name.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Add a model's outputs to a run that is already made.

    Example: torchbgc outputs posterior.nc -o with-outputs.nc
    """
    more = torchbgc.add_outputs(run, model=model, output=output, overwrite=overwrite)
    show_findings({"file": str(output), "states": ", ".join(map(str, more["states"].data_vars))}, as_json)


@app.command()
def report(
    run: Stored,
    output: Annotated[str, option("The page to write.", "-o", "--output", metavar="FILE.html")],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """One HTML page with the verdict, the tables and the figures. It opens offline.

    Example: torchbgc report forecast.nc -o report.html
    """
    show_findings({"report": str(torchbgc.report(run, output, overwrite=overwrite))}, as_json)


@app.command()
def doctor(
    gpu: Annotated[
        bool, typer.Option("--gpu", help="Also check every GPU kernel against the CPU, in about five minutes.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Check and time each back end on this machine.

    Example: torchbgc doctor
    """
    findings = torchbgc.doctor(gpu=gpu)
    show_findings(findings, as_json)
    if findings.get("failed"):
        raise typer.Exit(1)


def main() -> None:
    hide_dask_if_unused(sys.argv[1:])
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # so that leaving does not look through them all once more
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="torchbgc")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
