"""SMC squared (Chopin, Jacob and Papaspiliopoulos 2013): a population of parameters, each with its own filter.

The observations are taken in one at a time. When the population's weights grow uneven, it is resampled
and moved by PMMH steps with independent proposals. The product of the mean weights is the model evidence.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.resampling import systematic
from torchbgc.methods.chains import State
from torchbgc.methods.proposals import Gaussian, log_uniforms
from torchbgc.methods.search import NoStartError, effective_size
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.systems.box.propagator import Ensemble
from torchbgc.systems.box.system import Problem

#: Moves go on until this share of the population has moved, or for this many steps.
_MOVED, _MOST_MOVES = 0.8, 20
_CARRIED = ("keys", "log_weights", "failures")


class SMC2:
    def __init__(self, problem: Problem, members: int, particles: int) -> None:
        if improper := [name for name, parameter in problem.space.free.items() if not parameter.proper]:
            raise InputError(
                f"SMC squared starts from the prior, so {', '.join(improper)} need a proper one (--prior)."
            )
        self.problem, self.space, self.members, self.filter = (
            problem,
            problem.space,
            members,
            problem.filter(particles),
        )
        job = f"SMC squared with {members:,} members of {particles:,} particles"
        problem.target.require_memory(
            3 * members * self.filter.bytes_per_set, job, "Use fewer --draws or --particles."
        )

    def _population(self, u: Tensor, rows: int, source: np.random.Generator) -> State:
        """Members at these points, with filters that have seen the first rows.

        Members come first in each entry.
        """
        ensemble = self.problem.propagator.ensemble(
            self.problem.parameters(u), draw_keys(source, len(u)), self.filter.particles
        )
        log_likelihood = self.filter.run_tensors(ensemble, rows).log_likelihood
        return {"u": u, "log_likelihood": log_likelihood} | self._carried(ensemble)

    def _carried(self, ensemble: Ensemble) -> State:
        return {name: getattr(ensemble, name) for name in _CARRIED} | {
            "states": ensemble.states.transpose(0, 1)
        }

    def _assimilate(self, population: State, row: int) -> tuple[State, Tensor]:
        parameters, states = (
            self.problem.target.tensor(self.problem.parameters(population["u"])),
            population["states"],
        )
        ensemble = Ensemble(
            parameters,
            states=states.transpose(0, 1).contiguous(),
            **{name: population[name] for name in _CARRIED},
        )
        increment = self.filter.assimilate(ensemble, row).increment
        return population | self._carried(ensemble) | {
            "log_likelihood": population["log_likelihood"] + increment
        }, increment

    def _rejuvenate(self, population: State, weights: Tensor, rows: int, source: np.random.Generator) -> State:
        fit = Gaussian.fit(population["u"], weights).mixture()
        chosen = systematic(weights, self.problem.double([source.random()]))
        population = {name: entry[chosen] for name, entry in population.items()}
        moved = torch.zeros_like(weights, dtype=torch.bool)

        def log_weight(members: State) -> Tensor:
            return (
                members["log_likelihood"] + self.space.log_prior(members["u"]) - fit.log_density(members["u"])
            )

        for _ in range(_MOST_MOVES):
            proposed = self._population(fit.draw(source, self.members), rows, source)
            accepted = log_uniforms(source, weights, self.members) < log_weight(proposed) - log_weight(
                population
            )
            for name, entry in population.items():
                population[name] = torch.where(
                    accepted.view(-1, *[1] * (entry.dim() - 1)), proposed[name], entry
                )
            moved |= accepted
            if moved.double().mean() >= _MOVED:
                break
        return population

    def run(
        self, seed: int, checkpoint: Checkpoint, identity: Mapping[str, Any], progress: Progress
    ) -> tuple[State, int, float]:
        """The equally weighted population, the rows that it has seen, and their log evidence."""
        rows, device = len(self.problem.timeline.stops), self.problem.target.device
        if stored := checkpoint.load({**identity, "members": self.members}):
            row, evidence = int(stored.pop("row")), float(stored.pop("evidence"))
            population = {name: torch.from_numpy(entry).to(device) for name, entry in stored.items()}
            weights = population.pop("weights")
        else:
            source, row, evidence = random_source(seed, "start"), 0, 0.0
            population = self._population(
                self.space.unconstrain(self.space.draw(source, self.members)), 0, source
            )
            weights = torch.full_like(population["log_likelihood"], 1 / self.members)
        with progress.bar() as show, checkpoint.guarding():
            while row < rows and not checkpoint.interrupted:
                show("Taking in the observations", row, rows)
                population, increment = self._assimilate(population, row)
                log_weights, row = weights.log() + increment, row + 1
                evidence, weights = evidence + float(log_weights.logsumexp(0)), log_weights.softmax(0)
                if not math.isfinite(evidence):
                    raise NoStartError(f"None of {self.members} members gives the data a positive likelihood.")
                if effective_size(weights) < self.members / 2 or row == rows:
                    population = self._rejuvenate(population, weights, row, random_source(seed, "move", row))
                    weights = torch.full_like(weights, 1 / self.members)
                if checkpoint.due or checkpoint.interrupted or row == rows:
                    checkpoint.save(population | {"weights": weights, "row": row, "evidence": evidence})
        chosen = systematic(weights, self.problem.double([0.5]))
        return {name: entry[chosen] for name, entry in population.items()}, row, evidence
