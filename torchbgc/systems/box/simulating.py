"""An ensemble of boxes from the prior, with synthetic observations."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, parameter_group
from torchbgc.systems.base import Paths
from torchbgc.systems.box.accuracy import solver_findings
from torchbgc.systems.box.groups import at_observations, input_groups, observation_group, state_group
from torchbgc.systems.box.propagator import COPIES_OF_PATHS
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.box.timeline import Timeline
from torchbgc.systems.prior import ensemble_values
from torchbgc.workers import Workers


def simulate_box(system: BoxSystem, members: int, seed: int, workers: Workers) -> Findings:
    """The observations of a single member are stored as data, so that its run can serve as `obs`."""
    equations = system.equations
    timeline = system.timeline
    space = system.space
    size = members * len(timeline.times) * len(equations.states) * system.target.dtype.itemsize
    system.target.require_memory_for_results(
        COPIES_OF_PATHS * size, f"An ensemble of {members:,} members", "Use fewer --members, or a shorter run."
    )

    source = random_source(seed, "simulate")
    values = ensemble_values(space, members, source)
    parameters = space.complete(values)
    keys = draw_keys(source, members)
    states = workers.spread(BoxSystem.simulate, system, parameters, keys)
    axes = DrawAxes.of(1, members)
    paths = Paths(states, parameters, axes)
    drawn = at_observations(equations, timeline, paths, source)

    groups = {
        "prior": parameter_group(space.free, values[None]),
        "states": state_group(equations, timeline, paths),
        "prior_predictive": observation_group(equations, timeline, drawn, axes),
        **input_groups(equations, _as_observed(timeline, drawn)),
    }
    notes = []
    if members > 1:
        del groups["observed_data"]
        if space.improper:
            notes.append(
                f"{', '.join(space.improper)} have flat priors, "
                "so they were spread about their starting values."
            )
    ensemble = Findings(groups, {"members": members}, notes=notes)
    accuracy = solver_findings(system, parameters, keys, with_data=False)
    return ensemble + _failures(timeline, states) + accuracy + system.how_it_ran()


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
