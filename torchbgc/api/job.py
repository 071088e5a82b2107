"""What every command has in common: its inputs, its output, and how it records both."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import xarray as xr

from torchbgc.api.loading import model_settings
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source, describe_source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, require_count
from torchbgc.modelling.base import Model
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.network import NetworkModel
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run, make_run
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.timeline import Timeline
from torchbgc.systems.network.connectivity import Polygons

INTERRUPTED = "The run was interrupted before it finished. Continue it with the same command and --resume."


@dataclass
class Job:
    command: str
    model: Any
    obs: Source = None
    forcing: Source = None
    start: Moment = None
    end: Moment = None
    seed: int = 0
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    reading: Reading = field(default_factory=Reading)
    polygons: Polygons = field(default_factory=Polygons)
    compute: Compute = field(default_factory=Compute)
    progress: Progress = field(default_factory=Progress)
    began: float = field(default_factory=time.perf_counter)
    #: What reading the inputs found, to be stored with the settings.
    found: dict[str, Any] = field(default_factory=dict)
    #: Reshapes the groups before they are stored.
    regroup: Callable[[Mapping[str, xr.Dataset]], Mapping[str, xr.Dataset]] = dict

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)

    def report_reading(self, notes: Sequence[str], origin: Any, climatology: bool = False) -> None:
        self.found = {
            "read": list(notes),
            "origin": None if origin is None else str(origin),
            "climatology": climatology,
        }
        self.progress.say("Read " + " | ".join(notes))

    def state_space(self) -> tuple[Equations, Timeline]:
        if not isinstance(self.model, Model):
            raise InputError(
                f"`{self.command}` is for state-space models. For {self.model.name}, use `fit` or `simulate`."
            )
        equations = Equations(self.model)
        timeline = build_timeline(equations, self.obs, self.forcing, self.start, self.end, self.reading)
        self.report_reading(timeline.notes, timeline.origin, timeline.from_climatology)
        return equations, timeline

    def identity(self, data: str, equations: str, **settings: Any) -> dict[str, Any]:
        """What must be the same for a checkpoint to be resumed."""
        own = model_settings(self.model)
        fixed = {"command": self.command, "seed": self.seed, "dtype": self.compute.dtype}
        fixed |= {"solver": [self.compute.solver, self.compute.rtol], "data": data, "equations": equations}
        return fixed | {"parameters": [own["fixed"], own["priors"]]} | settings

    def finish(
        self,
        method: str,
        groups: Mapping[str, xr.Dataset],
        settings: Mapping[str, Any],
        facts: Mapping[str, Any],
        problems: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> Run:
        """Build the run, and write it if an output was named."""
        sources = {
            name: source if source is None else describe_source(source)
            for name, source in (("obs", self.obs), ("forcing", self.forcing))
        }
        recorded = {
            "seed": self.seed,
            "start": self.start,
            "end": self.end,
            **sources,
            **settings,
            **self.found,
        }
        recorded |= {
            "model": model_settings(self.model),
            "reading": asdict(self.reading),
            "compute": asdict(self.compute.local()),
        }
        recorded["polygons"] = {
            name: given if isinstance(given, float | int) else describe_source(given)
            for name, given in vars(self.polygons).items()
            if given is not None
        }
        facts = {**facts, "seconds": facts.get("seconds", round(time.perf_counter() - self.began, 3))}
        if self.checkpoint.interrupted:
            facts["interrupted"], problems = True, [INTERRUPTED, *problems]
        run = make_run(self.command, method, self.model, self.regroup(groups), recorded, facts, problems, notes)
        if self.checkpoint.output:
            run.save(self.checkpoint.output, overwrite=True)
        return run


@contextmanager
def started(
    job: Job, reading: Reading | None, polygons: Polygons | None, compute: Compute | None, progress: bool
) -> Iterator[None]:
    """Give the job its options, and its cluster for as long as it runs."""
    job.reading, job.polygons, job.progress = reading or Reading(), polygons or Polygons(), Progress(progress)
    given = [name for name, value in vars(job.polygons).items() if value is not None]
    if given and not isinstance(job.model, NetworkModel):
        raise InputError(f"--{given[0]} is for bloom models, and {job.model.name} is not one.")
    with (compute or Compute()).running() as job.compute:
        yield
