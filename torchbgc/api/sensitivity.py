"""The command `sensitivity`."""

import math
import os
from collections.abc import Sequence

import numpy as np
import torch

from torchbgc.api.binding import AnySystem, announce, bind
from torchbgc.api.free_runs import FreeRuns
from torchbgc.api.loading import ModelLike, Priors, configured, is_a_result
from torchbgc.api.recording import Record, derived_run
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings, require_count
from torchbgc.methods import sobol
from torchbgc.modelling.families import parse_prior
from torchbgc.modelling.priors import Parameter
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.findings import Findings
from torchbgc.results.power_scaling import power_scaling
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run, open_run
from torchbgc.results.storage import PathLike
from torchbgc.results.vectors import scalars
from torchbgc.systems.base import Demand, state_size, where_it_ran
from torchbgc.systems.box.design import Design
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons

#: Unasked, the samples are those that so many steps of one state buy, within these limits. The fewest give a
#: smooth model's indices to about 0.03. A column's runs are far dearer.
_STEPS_OF_STATES, _SAMPLES, _SAMPLES_OF_A_COLUMN = 2e7, (4096, 65_536), 256
#: A batch of fewer has too rough a variance.
_FEWEST_IN_A_BATCH = 8


@remembering_warnings()
def sensitivity(
    model: ModelLike | Run | PathLike,
    *,
    of: str | Sequence[str] | None = None,
    samples: int | None = None,
    log: bool = False,
    forcing: Source = None,
    sites: Sites = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """What a model's states depend on, or how far a run's posterior leans on the prior and on the data.

    Args:
        model: A model, for its Sobol indices over time. Or a run, which takes no other argument but its output.
        of: States or outputs. Unasked, those that are observed.
        samples: Base samples. Each takes a run for every factor, and two more.
        log: Take the logarithms of the states.
    """
    path = Checkpoint(output, overwrite=overwrite).output
    if isinstance(model, Run | os.PathLike) or is_a_result(model):
        of_a_model = {
            "of": of,
            "samples": samples,
            "forcing": forcing,
            "sites": sites,
            "start": start,
            "end": end,
        }
        of_a_model |= {"log": log or None, "params": None if params is None or params == {} else params}
        for name, given in (of_a_model | {"priors": priors or None}).items():
            if given is not None:
                raise InputError(f"`{name}` is for the Sobol indices of a model, and this is a run.")
        run = open_run(model)  # type: ignore[arg-type]
        return derived_run("sensitivity", "power-scaling", run.tree.attrs["model"], {}, _of_a_run(run), path)

    require_count("samples", samples, _FEWEST_IN_A_BATCH * sobol.BATCHES)
    loaded = configured(model, params, priors)
    inputs = Inputs(None, forcing, start, end, reading or Reading(), sites)
    record = Record("sensitivity", loaded, inputs, polygons or Polygons(), compute or Compute(), seed)
    with record.compute.running(progress) as workers:
        demand = Demand((samples or min(_SAMPLES)) // sobol.BATCHES, sobol.BATCHES * len(loaded.parameters))
        system = bind(loaded, inputs, record.polygons, record.compute, design=Design(), demand=demand)
        announce(system.provenance, Progress(progress))
        experiment = _experiment(system, [of] if isinstance(of, str) else of, samples, log, seed)
        tasks = [(number,) for number in range(sobol.BATCHES)]
        batches = workers.map_shown(
            sobol.run_batch, experiment, tasks, Progress(progress), "Running the ensembles"
        )
    findings = sobol.pooled(batches, sobol.BATCHES * experiment.size) + where_it_ran(system.target)
    settings = {"of": list(map(str, batches[0].variance)), "samples": findings.facts["samples"], "log": log}
    return record.run("sobol", settings, system.provenance, findings, path)


def _experiment(
    system: AnySystem, of: Sequence[str] | None, samples: int | None, log: bool, seed: int
) -> sobol.Experiment:
    space = system.space
    if space.improper:
        raise InputError(
            f"Sobol indices need a range for every parameter, and the prior of {', '.join(space.improper)} is "
            "flat. Give each a proper one with --prior, or fix it with --set."
        )
    if not len(space) and not system.noise_size:
        raise InputError("Every parameter is fixed, and there is no noise. Free a parameter with --prior.")
    every = FreeRuns(system, of or None)(space.typical()[None], seed)
    model = system.equations.written if hasattr(system, "equations") else system.model
    observed = [name for name in map(str, every) if name in getattr(model, "observed", ())]
    names = list(of or observed or map(str, every))
    affordable = _STEPS_OF_STATES / ((len(space) + 3) * (system.steps + 1) * state_size(system))
    usual = _SAMPLES_OF_A_COLUMN if isinstance(system, ColumnSystem) else int(np.clip(affordable, *_SAMPLES))
    samples = samples or usual
    size = 2 ** math.ceil(math.log2(samples / sobol.BATCHES))
    held = 2 * torch.float64.itemsize * size * (len(space) + 3) * sum(every[name].size for name in names)
    system.target.on_the_host.require_memory(held, "A batch of these runs", "Name fewer states with --of.")
    return sobol.Experiment(FreeRuns(system, names), space, system.noise_size > 0, size, log, seed)


def _of_a_run(run: Run) -> Findings:
    if "posterior" not in run or "estimate" in run:
        raise InputError(
            "This run has no posterior. Give a result of `sample`, or a model for its Sobol indices."
        )
    statistics = run["sample_stats"].data_vars if "sample_stats" in run else {}
    log_likelihood = (
        statistics["log_likelihood_estimate"].values if "log_likelihood_estimate" in statistics else None
    )
    log_prior = run["log_prior"]["parameters"].values if "log_prior" in run else _log_prior_from_texts(run)
    problems = [f"In the run: {problem}" for problem in run.summary().problems]
    return power_scaling(run["posterior"], log_prior, log_likelihood) + Findings(
        problems=problems, checks=["carried problems"]
    )


def _log_prior_from_texts(run: Run) -> np.ndarray:
    """For a result that does not store it. Any limits add only a constant."""
    total = np.zeros(())
    for name, draws in scalars(run["posterior"]).data_vars.items():
        try:
            prior = Parameter(parse_prior(draws.attrs.get("prior", ""))).density
            total = total + prior.log_prob(torch.tensor(draws.values, dtype=torch.float64)).numpy()
        except (ValueError, NotImplementedError):
            raise InputError(
                f"This run does not hold the density of the prior of {name}. Run it again."
            ) from None
    return total
