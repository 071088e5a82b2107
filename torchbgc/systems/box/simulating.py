"""An ensemble of boxes from the prior, with synthetic observations."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchbgc.kernels.philox import draw_keys
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array
from torchbgc.systems.base import Paths, System, state_size
from torchbgc.systems.box.accuracy import solver_findings
from torchbgc.systems.box.groups import at_observations, input_groups, observation_group, state_group
from torchbgc.systems.box.propagator import COPIES_OF_PATHS
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.box.timeline import Timeline
from torchbgc.workers import Workers


def simulate_box(system: BoxSystem, values: Tensor, source: np.random.Generator, workers: Workers) -> Findings:
    """At the free parameters' values, as [members, free]."""
    keys = draw_keys(source, len(values))
    return ensemble_findings(system, system.space.complete(values), keys, source, workers)


def require_room(system: System, members: int) -> None:
    size = members * (system.steps + 1) * state_size(system) * system.target.dtype.itemsize
    system.target.require_memory_for_results(
        COPIES_OF_PATHS * size, f"An ensemble of {members:,} members", "Use fewer --members, or a shorter run."
    )


def ensemble_findings(
    system: BoxSystem, parameters: Tensor, keys: Tensor, source: np.random.Generator, workers: Workers
) -> Findings:
    """The observations of a single member are stored as data, so that its run can serve as `obs`."""
    equations = system.equations
    timeline = system.timeline
    states = workers.spread(BoxSystem.simulate, system, parameters, keys)
    paths = Paths(states, parameters, DrawAxes.of(1, len(keys)))
    drawn = at_observations(equations, timeline, paths, source)
    groups = {
        "states": state_group(equations, timeline, paths),
        "prior_predictive": observation_group(equations, timeline, drawn, paths.axes),
        **input_groups(equations, _as_observed(timeline, drawn)),
    }
    if len(keys) > 1:
        del groups["observed_data"]
    accuracy = solver_findings(system, parameters, keys, with_data=False)
    return Findings(groups) + _failures(timeline, states) + accuracy + system.how_it_ran()


def _as_observed(timeline: Timeline, drawn: Mapping[str, Tensor]) -> Timeline:
    """The timeline, with the first member's draws as its data."""
    observations = {}
    for name, series in timeline.observations.items():
        values = as_array(drawn[name])[:, 0].astype(float)
        observations[name] = replace(
            series, values=values, censored=np.zeros(len(values), dtype=bool), above=None
        )
    return replace(timeline, observations=observations)


def _failures(timeline: Timeline, states: Tensor) -> Findings:
    broken = as_array(states[:, 0].isnan())  # [segments, members]
    failed = int(broken[-1].sum())
    problems = []
    if failed:
        when = timeline.describe(timeline.times[broken.any(1).argmax()])
        problems.append(
            f"The solve failed for {failed:,} of {broken.shape[1]:,} members, first at {when}. They hold NaN "
            "from there."
        )
    return Findings(facts={"failed_members": failed}, problems=problems, checks=["finite states"])
