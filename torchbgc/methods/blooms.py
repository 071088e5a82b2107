"""Fit a bloom model by SVI, from several data-driven starts."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.kernels.philox import random_source
from torchbgc.kernels.target import find_device
from torchbgc.likelihoods.adapted import likely_path
from torchbgc.likelihoods.enumeration import Enumerated, Guide
from torchbgc.methods.ascent import Ascent
from torchbgc.methods.seeding import seeded_path
from torchbgc.modelling.network import NetworkModel
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.systems.network.network import Network
from torchbgc.systems.network.system import NetworkSolver

Stored = dict[str, np.ndarray]
#: Windows of SVI that improve the parameters before the path is drawn again.
_FIRST_WINDOWS = 4
#: A first chance of initiation for a thinly sampled network, where most onsets are older blooms arriving.
_RARE = 0.005


def starting_values(
    model: NetworkModel, network: Network, factors: np.ndarray, chance: float | None
) -> dict[str, float]:
    """From each detection's ratio to the one a week before, and from how often one follows a zero.

    `factors` multiply the growth, the decay and a new bloom's mass. `chance` replaces that of initiation.
    """
    weekly = network.counts.drop_duplicates(["row", "polygon"], keep="last").sort_values(["polygon", "row"])
    seen, row, polygon, value = (weekly[name].to_numpy() for name in ("censored", "row", "polygon", "value"))
    seen, same = ~seen, np.diff(polygon) == 0
    pairs = np.flatnonzero(same & (np.diff(row) == 1) & seen[1:] & seen[:-1])
    ratios = np.log(
        value[pairs + 1] / value[pairs] / network.retention[row[pairs + 1], polygon[pairs]].clip(0.01)
    )
    ratios = np.r_[ratios, -1.0, 0.5, 1.0]
    noise = max(0.3, 0.5 * float(np.subtract(*np.quantile(ratios, [0.75, 0.25]))))
    after_zero = np.flatnonzero(same & ~seen[:-1]) + 1
    onsets = after_zero[seen[after_zero]]
    rise, fall = np.quantile(ratios, [0.6, 0.05]) * factors[:2]
    values = dict(model.guess(rise, fall, chance or (len(onsets) + 1) / (2 * len(after_zero) + 50)))
    masses = (value * network.waterways.volumes[polygon])[onsets if len(onsets) else seen]
    if len(masses):
        values["b"] = model.parameters["a"].typical / float(np.median(masses) * factors[2])
    return values | {"sigma_eta": noise, "sigma_eps": noise}


class Restart:
    """One ascent, from the particle filter's path of masses.

    On a thinly sampled network, every other one starts from a search for its blooms instead.
    """

    def __init__(self, model: NetworkModel, network: Network, compute: Compute, seed: int, number: int) -> None:
        self.enumerated = Enumerated(NetworkSolver(model, network, find_device(compute.device)))
        self.source, self.number = random_source(seed, "restart", number), number
        self.seed = int(self.source.integers(2**62))
        zeros = self.enumerated.solver.background.new_zeros
        self._begin(zeros(len(self.enumerated.space)), zeros(self.enumerated.shape))

    def _begin(self, u: Tensor, log_mass: Tensor) -> None:
        self.guide, elbo = Guide(self.enumerated, u, log_mass), pyro.infer.Trace_ELBO(max_plate_nesting=0)
        tolerance = 1 + 5e-4 * log_mass.numel()
        self.ascent = Ascent(
            lambda: elbo.differentiable_loss(self.enumerated.model, self.guide),
            self.guide.parameters,
            0.04,
            self.seed,
            tolerance,
        )

    def _from(self, u: Tensor) -> None:
        particles = int(np.clip(2e7 / np.prod(self.enumerated.shape), 200, 1500))
        self._begin(u, likely_path(self.enumerated.solver, self.enumerated.named(u), particles, self.source))

    def _guess(self, scales: np.ndarray, onsets: float | None = None) -> Tensor:
        space, solver = self.enumerated.space, self.enumerated.solver
        guessed = starting_values(solver.model, solver.network, np.exp(scales), onsets)
        tails = torch.tensor([1e-6, 0.5, 1 - 1e-6], dtype=torch.float64)
        ranges = {name: parameter.quantile(tails).tolist() for name, parameter in space.free.items()}
        values = [np.clip(guessed.get(name, middle), low, high) for name, (low, middle, high) in ranges.items()]
        return space.unconstrain(solver.tensor(values))

    def _start(self) -> None:
        solver, spread = self.enumerated.solver, 0.2 * bool(self.number)
        if solver.network.thinly_sampled and self.number % 2 == 0:
            scales, log_mass = seeded_path(
                solver,
                lambda scales: self.enumerated.named(self._guess(scales, _RARE)),
                self.source.normal(0, spread, 3),
            )
            if log_mass.isfinite().all():
                return self._begin(self._guess(scales, _RARE), log_mass)
        u = self._guess(np.zeros(3))
        self._from(u + solver.tensor(self.source.normal(0, spread, len(u))))
        for _ in range(_FIRST_WINDOWS):
            self.ascent.window()
        self._from(self.guide.mean.detach())

    def run(
        self, stored: Stored | None, steps: int, go_on: Callable[[Ascent], bool] = lambda _: True
    ) -> Stored:
        with pyro.validation_enabled(False):
            if stored:
                self.ascent.restore(stored)
            else:
                self._start()
                self.ascent.window()
            while not self.ascent.converged and len(self.ascent.elbo) < steps and go_on(self.ascent):
                self.ascent.window()
        return self.ascent.dump()


def _whole_restart(shared: tuple[Any, ...], number: int, stored: Stored | None, steps: int) -> Stored:
    return Restart(*shared, number).run(stored, steps)  # type: ignore[call-arg]


def fit_network(
    model: NetworkModel,
    network: Network,
    compute: Compute,
    restarts: int,
    steps: int,
    seed: int,
    checkpoint: Checkpoint,
    identity: Mapping[str, Any],
    progress: Progress,
) -> list[Restart]:
    """The restarts that were begun, the highest ELBO first."""
    stored: dict[int, Stored] = {}
    for key, value in (checkpoint.load(identity) or {}).items():
        number, name = key.split(":")
        stored.setdefault(int(number), {})[name] = value

    def save() -> None:
        checkpoint.save({f"{n}:{name}": value for n, state in stored.items() for name, value in state.items()})

    def go_on(ascent: Ascent) -> bool:
        show(f"Restart {len(done) + 1} of {restarts}", len(ascent.elbo), steps)
        if checkpoint.due:
            stored[len(done)] = ascent.dump()
            save()
        return not checkpoint.interrupted

    done: list[Restart] = []
    with progress.bar() as show, checkpoint.guarding():
        if compute.scheduler is not None:
            tasks = [(n, stored.get(n), steps) for n in range(restarts)]
            stored = dict(enumerate(compute.map(_whole_restart, (model, network, compute, seed), tasks)))
        while len(done) < restarts and not (done and checkpoint.interrupted):
            show(f"Restart {len(done) + 1} of {restarts}", 0, steps)
            restart = Restart(model, network, compute, seed, len(done))
            stored[len(done)] = restart.run(stored.get(len(done)), steps, go_on)
            done.append(restart)
        save()
    return sorted(done, key=lambda restart: -restart.ascent.level)
