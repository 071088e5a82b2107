"""The record of what a command was asked, which its result and its checkpoint keep."""

import json
import time
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from torchbgc.api.loading import fixed_values, model_settings, prior_texts
from torchbgc.compute import Compute
from torchbgc.data.files import describe_source
from torchbgc.errors import require_count, warnings_so_far
from torchbgc.modelling.base import Configurable
from torchbgc.results.coverage import INHERITED
from torchbgc.results.findings import Findings
from torchbgc.results.pointwise import marked_replicates
from torchbgc.results.run import Run, make_run
from torchbgc.results.summarising import has_markov_chains
from torchbgc.results.summary import EarlierRun
from torchbgc.systems.base import Provenance
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons

_FROM_EARLIER = "In the run that this forecast starts from: "
_AS_KNOWN = "The parameters are taken as known, so the bands leave out their uncertainty. `sample` gives that."


def inherited(run: Run, own_notes: Collection[str]) -> Findings:
    """What a forecast takes over from its run: its facts, problems, checks, warnings and other notes."""
    summary = run.summary()
    warned = json.loads(run.tree.attrs.get("warned", "[]"))
    stored = json.loads(run.tree.attrs["notes"])
    notes = [_FROM_EARLIER + note for note in stored if note not in [*warned, *own_notes]]
    if "posterior" not in run and run.tree.attrs["command"] != "simulate":
        notes.append(_AS_KNOWN)
    return Findings(
        notes=notes,
        problems=[_FROM_EARLIER + problem for problem in summary.problems],
        checks=[INHERITED + name for name in summary.checks],
        warned=[_FROM_EARLIER + message for message in warned if message not in warnings_so_far()],
        warned_of_data=json.loads(run.tree.attrs.get("warned_of_data", "[]")),
        markov_chains=has_markov_chains(run.tree),
        earlier_run=EarlierRun(summary.title, summary.facts, run.settings.get("read", [])),
    )


def derived_run(
    command: str,
    method: str,
    about: str,
    settings: Mapping[str, object],
    findings: Findings,
    output: Path | None,
) -> Run:
    """One that is made from stored runs alone. It is also written if an output was named."""
    run = make_run(command, method, about, {"seed": 0, **settings}, findings)
    if output:
        run.save(output, overwrite=True)
    return run


@dataclass(frozen=True)
class Record:
    """It stays with the command. No system, likelihood or method is given it."""

    command: str
    model: Configurable
    inputs: Inputs
    polygons: Polygons
    compute: Compute
    seed: int
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)

    def identity(self) -> dict[str, object]:
        """Its part of what must be unchanged for a checkpoint to be resumed."""
        return {
            "command": self.command,
            "seed": self.seed,
            "dtype": self.compute.dtype,
            "solver": [self.compute.solver, self.compute.rtol],
            "atol": self.compute.atol,
            "parameters": [fixed_values(self.model), prior_texts(self.model)],
        }

    def run(
        self,
        method: str,
        settings: Mapping[str, object],
        provenance: Provenance,
        findings: Findings,
        output: Path | None,
    ) -> Run:
        """The result, which is also written if an output was named."""
        facts = {"seconds": round(time.perf_counter() - self.began, 3), **findings.facts}
        for name in ("backend", "device", "seconds"):  # these are of least interest, so they are shown last
            facts[name] = facts.pop(name)
        warned = Findings(warned=warnings_so_far(), warned_of_data=warnings_so_far(only_of_data=True))
        findings = warned + replace(findings, facts=facts)
        if self.command != "forecast":  # whose replicates are of other times than its `observed_data`
            findings += Findings(marked_replicates(findings.groups))
        run = make_run(self.command, method, self.model, self._settings(settings, provenance), findings)
        if output:
            run.save(output, overwrite=True)
        return run

    def _settings(self, of_the_command: Mapping[str, object], provenance: Provenance) -> dict[str, object]:
        inputs = self.inputs
        polygons = {
            name: given if isinstance(given, float | int) else describe_source(given)
            for name, given in vars(self.polygons).items()
            if given is not None
        }
        return {
            "seed": self.seed,
            "start": inputs.start,
            "end": inputs.end,
            "obs": None if inputs.obs is None else describe_source(inputs.obs),
            "forcing": None if inputs.forcing is None else describe_source(inputs.forcing),
            **({} if inputs.sites is None else {"sites": inputs.sites}),
            **of_the_command,
            "read": provenance.read,
            "origin": None if provenance.origin is None else str(provenance.origin),
            "climatology": provenance.climatology,
            **provenance.for_forecasts,
            "model": model_settings(self.model),
            "reading": asdict(inputs.reading),
            "compute": asdict(self.compute.local()),
            "polygons": polygons,
        }
