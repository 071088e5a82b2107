"""The solver of box models, against SciPy and against tight solves."""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from common import data, run_parts

import torchbgc
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.accuracy import solver_findings
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem

DRAWS = 2000
RANDOM_MODELS = 250


def priors():
    """2,000 prior draws at the defaults, against dopri5 in float64 at rtol 1e-8."""
    lake = data("algae/algaedata.mat")
    for name, inputs in (("npzd", {"end": 730}), ("npz", {"end": 730}), ("algae", {"obs": lake})):
        equations = Equations(torchbgc.load_model(name))
        timeline = build_timeline(equations, **inputs)
        default = BoxSystem(equations, timeline, torchbgc.Compute())
        tight = BoxSystem(equations, timeline, torchbgc.Compute(dtype="float64", solver="dopri5", rtol=1e-8))
        source = random_source(0, "priors")
        parameters = default.space.complete(default.space.draw(source, DRAWS))
        keys = draw_keys(source, DRAWS)

        paths = default.simulate(parameters, keys)
        exact = (
            each_step(tight, parameters, keys, paths)
            if default.noise_size
            else tight.simulate(parameters, keys)
        )
        failed = paths[-1, 0].isnan()
        errors = ((paths - exact).abs() / exact.abs().clamp_min(1e-30))[..., ~failed].amax((0, 1))
        median, high, worst = np.quantile(errors.cpu(), [0.5, 0.99, 1])
        print(
            f"{name}: each draw's largest relative error has a median of {median:.2%}, "
            f"a 99% point of {high:.2%} "
            f"and a maximum of {worst:.2%}. {int((errors > 0.02).sum())} pass 2%, "
            f"and {int(failed.sum())} failed."
        )
        print(
            "  The run's own check:",
            solver_findings(default, parameters, keys, with_data=False).problems or "passed",
        )


def each_step(tight, parameters, keys, paths):
    """Each step of the paths again, from the states before it and with the same noise."""
    exact = paths.double().clone()
    for segment in range(1, len(paths)):
        ensemble = tight.propagator.ensemble(parameters, keys)
        ensemble.states = paths[segment - 1, ..., None].double().clone()
        tight.propagator.advance(ensemble, segment, segment + 1)
        exact[segment] = ensemble.states[..., 0]
    return exact


def random_models():
    """Values against SciPy, and derivatives against finite differences."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from tests.solvers.random_models import Misses, faults, misses, random_case

    warnings.filterwarnings("ignore", ".*torch.jit.script")
    torch.set_num_threads(1)
    found = []
    for seed in range(RANDOM_MODELS):
        found.append(misses(random_case(seed)))
        if faults(found[-1]) or found[-1].flagged:
            print(f"seed {seed}: {found[-1]}")
    print(f"{sum(bool(faults(one)) for one in found)} of {len(found)} models miss a bound.")
    print("The largest:", Misses(*np.max(found, 0).tolist()))


if __name__ == "__main__":
    run_parts(priors, random_models)
