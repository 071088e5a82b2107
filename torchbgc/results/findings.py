"""What a stage of a run has to put in the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import xarray as xr

from torchbgc.results.summary import EarlierRun

Groups = dict[str, xr.Dataset]
#: Single results, such as a log-likelihood or the name of a back end.
Facts = Mapping[str, float | str]


@dataclass(frozen=True)
class Findings:
    """They add up with `+`. Where two name the same group or fact, the later one stands."""

    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    facts: Facts = field(default_factory=dict)
    #: Reasons not to trust the run, and other things to know, in plain words.
    problems: Sequence[str] = ()
    notes: Sequence[str] = ()
    #: The names of the checks that ran. `coverage.py` has their plain words.
    checks: Sequence[str] = ()
    #: Whether the posterior's draws are Markov chains. The summary then judges their convergence.
    markov_chains: bool = False
    #: What the user was warned of. These are shown among the notes, and pass on to a forecast.
    warned: Sequence[str] = ()
    #: Those of them that are about the data. They pass on to any run that reads its data from this one.
    warned_of_data: Sequence[str] = ()
    earlier_run: EarlierRun | None = None

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            {**self.groups, **other.groups},
            {**self.facts, **other.facts},
            [*self.problems, *other.problems],
            [*self.notes, *other.notes],
            [*self.checks, *other.checks],
            self.markov_chains or other.markov_chains,
            [*self.warned, *other.warned],
            [*self.warned_of_data, *other.warned_of_data],
            other.earlier_run or self.earlier_run,
        )
