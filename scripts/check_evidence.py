"""How often the evidence lies within two of its standard errors of the exact value."""

from typing import Any

import numpy as np
import torch
from common import run_parts
from scipy import stats

import torchbgc

_DAYS, _DECAY, _KICK, _ERROR = np.arange(1.0, 21), 0.8, 0.5, 0.4
_REPLICATES = 200


class Driven(torchbgc.Model):
    """Each day x decays, and gains a level, a trend and a kick."""

    parameters = {
        "level": torchbgc.Parameter(torch.distributions.Normal(0.0, 1.0)),
        "trend": torchbgc.Parameter(torch.distributions.Normal(0.0, 0.1)),
    }
    states = {"x": torchbgc.State(positive=False), "days": torchbgc.State(positive=False)}
    observed = {"x": torchbgc.NormalError(sd=_ERROR)}

    def __init__(self, kick: float = _KICK) -> None:
        self.kick = kick

    def initial(self, v: Any, noise: Any) -> dict[str, Any]:
        return {"x": 0.0, "days": 0.0}

    def before_step(self, v: Any, noise: Any) -> dict[str, Any]:
        kick = self.kick * noise.normal() if self.kick else 0.0
        return {"x": _DECAY * v.x + v.level + v.trend * v.days + kick}

    def rates(self, v: Any) -> dict[str, Any]:
        return {"x": 0.0, "days": 1.0}


def _law_of_the_data(kick: float) -> Any:
    carried = np.tril(_DECAY ** (_DAYS[:, None] - _DAYS))
    gains = 1 + 0.1**2 * np.outer(_DAYS - 1, _DAYS - 1) + kick**2 * np.eye(len(_DAYS))
    return stats.multivariate_normal(cov=carried @ gains @ carried.T + _ERROR**2 * np.eye(len(_DAYS)))


def coverage() -> None:
    """200 data sets of a linear-Gaussian model for each method, in short runs."""
    chains = {"chains": 4, "warmup": 20, "draws": 60}
    jobs = {
        "pmmh, bootstrap": (_KICK, {"likelihood": "particle", **chains}),
        "pmmh, guided": (_KICK, {"likelihood": "guided", **chains}),
        "smc2": (_KICK, {"method": "smc2", "draws": 300}),
        "mh": (0.0, chains),
        "dram": (0.0, {"method": "dram", **chains}),
    }
    for name, (kick, options) in jobs.items():
        law = _law_of_the_data(kick)
        misses = []
        for seed in range(_REPLICATES):
            x = law.rvs(random_state=seed)
            obs = {"time": _DAYS, "x": x}
            facts = torchbgc.sample(
                Driven(kick), obs, start=0, paths=0, seed=seed, progress=False, **options
            ).facts
            misses.append((facts["log_evidence"] - law.logpdf(x)) / facts["log_evidence_se"])
        held = np.mean(np.abs(misses) < 2)
        print(
            f"{name}: held {held:.1%}; misses of {np.mean(misses):.2f} +- {np.std(misses):.2f} standard errors"
        )


if __name__ == "__main__":
    run_parts(coverage)
