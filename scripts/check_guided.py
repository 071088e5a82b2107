"""The guided filter's noise beside the bootstrap filter's, and their agreement on a long real series."""

from io import StringIO

import numpy as np
import pandas as pd
import torch
from common import SERIES, daily_design, data, run_parts

import torchbgc
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.particle import FilterLikelihood, FilterOptions, ParticleLikelihood
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem

#: Of `npz`. The first is where a guide that missed many paths had put the Red Sea's posterior.
_POINTS = pd.read_csv(
    StringIO("""\
point,mu,k,g,gamma,eps_P,eps_Z,eps2_P,eps2_Z,sigma_N,sigma_P,sigma_Z,sigma_Phi,c,sigma_obs
Red Sea: quiet grazers,2.8,.35,.29,.86,.022,.016,.069,.134,.024,.015,.04,.168,.3,.067
Red Sea: posterior,2.7,.34,.39,.86,.021,.015,.05,.12,.029,.0081,.145,.177,.59,.061
K2: posterior,2.87,.42,.437,.894,.021,.024,.073,.053,.027,.016,.036,.268,1.26,.244"""),
    index_col="point",
)
_RUNS = 64


def _system(model: torchbgc.Model, obs: object) -> BoxSystem:
    equations = Equations(model)
    return BoxSystem(equations, build_timeline(equations, obs), torchbgc.Compute())


def _npz(point: str) -> torchbgc.Model:
    return torchbgc.load_model("npz").with_values(_POINTS.loc[point].to_dict())


def _estimates(likelihood: FilterLikelihood, runs: int) -> torch.Tensor:
    parameters = likelihood.system.space.typical_parameters().repeat(runs, 1)
    return likelihood(parameters, draw_keys(random_source(0), runs)).log_likelihood


def _log_mean(estimates: torch.Tensor) -> float:
    return float(estimates.logsumexp(0) - np.log(len(estimates)))


def noise() -> None:
    """The SD of the log-likelihood over 64 runs."""
    systems = {point: _system(_npz(point), data(SERIES[point.split(":")[0]])) for point in _POINTS.index}
    model = daily_design().applied_to(torchbgc.load_model("npzd"))
    space = ParameterSpace(model.parameters)
    for seed in range(4):
        truth = dict(zip(space.names, space.draw(random_source(seed, "truth"), 1)[0].tolist(), strict=True))
        twin = torchbgc.simulate(
            model.with_values(truth), design=daily_design(), end=365, seed=seed, progress=False
        )
        systems[f"twin {seed}"] = _system(model.with_values(truth), twin)
    for name, system in systems.items():
        found = {
            f"{kind.name} {particles}": _estimates(kind(system, FilterOptions(particles)), _RUNS)
            for kind in (ParticleLikelihood, GuidedLikelihood)
            for particles in (64, 1024)
        }
        sds = ", ".join(f"{label}: {estimates.std():.2f}" for label, estimates in found.items())
        print(f"{name}: {sds}; log-likelihood {_log_mean(found['guided 1024']):.1f}")


def stretches() -> None:
    """The Red Sea's log-likelihood after its first 30 values, by blind particles and by guided ones.

    The first values are left out because a blind filter hardly ever finds the start that they need.
    """
    table = pd.read_csv(data(SERIES["Red Sea"]))[["date", "mean"]].dropna()
    for point in [point for point in _POINTS.index if point.startswith("Red Sea")]:
        whole, opening = (_system(_npz(point), rows) for rows in (table, table[:30]))
        blind = ParticleLikelihood(whole, FilterOptions(2**19))
        terms = blind.pointwise(whole.space.typical_parameters().repeat(2, 1), draw_keys(random_source(0), 2))
        guided = [
            _log_mean(_estimates(GuidedLikelihood(one, FilterOptions(2048)), 32)) for one in (whole, opening)
        ]
        print(f"{point}: blind {terms[:, 30:].sum(1).numpy().round(1)}, guided {guided[0] - guided[1]:.1f}")


if __name__ == "__main__":
    run_parts(noise, stretches)
