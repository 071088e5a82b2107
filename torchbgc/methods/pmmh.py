"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

One draw is a sweep of several Metropolis steps. Some propose from a Gaussian fitted in warm-up. Those
proposals do not depend on the chain, so all of a sweep's filters run as one batch. The others are
adaptive random-walk steps (Haario, Saksman and Tamminen 2001). Warm-up sets the mix; then all is fixed.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.native import NO_FAILURE
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods.chains import State, adapted, first_proposal, mixture_of
from torchbgc.methods.proposals import Gaussian, held_entries, independent_steps, log_uniforms, normals
from torchbgc.methods.search import search
from torchbgc.systems.box.system import Problem

SWEEP = 12
#: The variance of the log-likelihood that gives the most effective draws a second.
GOAL_VARIANCE = 1.0
FEWEST_PARTICLES, FIRST_PARTICLES, MOST_PARTICLES = 16, 64, 16_384
#: The particle-steps that a run takes unasked, on a CPU and on a GPU, and the least draws that they must buy.
_BUDGETS, _LEAST_DRAWS = (1e10, 1e12), 120


def likelihood_variance(problem: Problem, points: Tensor, particles: int, source: np.random.Generator) -> float:
    """The typical variance over these points, from at least 64 filters.

    A filter that dies counts as very noisy.
    """
    repeats = max(8, 64 // len(points))
    keys = draw_keys(source, repeats * len(points))
    estimates = problem.log_likelihoods(points.repeat(repeats, 1), keys, particles)[0].view(repeats, -1)
    return float(estimates.var(0).nan_to_num(10.0).quantile(0.5))


def choose_particles(
    problem: Problem, points: Tensor, particles: int, most: int, source: np.random.Generator
) -> int:
    for _ in range(4):
        ratio = likelihood_variance(problem, points, particles, source) / GOAL_VARIANCE
        particles = min(most, FEWEST_PARTICLES * max(1, round(particles * min(ratio, 4) / FEWEST_PARTICLES)))
        if ratio < 2 or particles == most:
            break
    return particles


class PMMH:
    recorded: tuple[str, ...] = ("values", "log_likelihood", "log_prior", "keys", "acceptance")
    fewest_draws = 200

    def __init__(self, problem: Problem, chains: int, particles: int | None, from_ukf: bool = False) -> None:
        self.problem, self.space, self.chains, self.particles, self.from_ukf = (
            problem,
            problem.space,
            chains,
            particles,
            from_ukf,
        )

    @property
    def _particle_draws(self) -> float:
        """The budget, as particles times draws."""
        return _BUDGETS[self.problem.target.device.type == "cuda"] / (
            len(self.problem.timeline.times) * self.chains * SWEEP
        )

    @property
    def most_particles(self) -> int:
        return int(np.clip(self._particle_draws / _LEAST_DRAWS, FIRST_PARTICLES, MOST_PARTICLES)) // 32 * 32

    def plan(self, state: State) -> tuple[int, int]:
        first, now = (
            max(_LEAST_DRAWS, int(self._particle_draws / float(state[name])))
            for name in ("first_particles", "particles")
        )
        return min(160, first // 3), min(3000, 2 * now // 3)

    def _unscented_fit(self) -> Gaussian | None:
        problem, size = self.problem, len(self.problem.equations.states)
        ukf = UnscentedFilter(problem.equations, problem.timeline, problem.target, problem.propagator.solver)
        found = ukf.run(*ukf.prior())
        return (
            Gaussian(found.means[-1, 0, size:], found.covariance[0, size:, size:])
            if found.covariance.isfinite().all()
            else None
        )

    def start(self, source: np.random.Generator) -> State:
        particles, count = self.particles or FIRST_PARTICLES, max(256, 24 * len(self.space))

        def likelihood(points: Tensor) -> Tensor:
            return self.problem.log_likelihoods(points, draw_keys(source, len(points)), particles)[0]

        fit = self._unscented_fit() if self.from_ukf else None
        found = search(self.space, likelihood, source, count, 1 if fit else 15, fit)
        if self.particles is None:
            particles = choose_particles(
                self.problem, found.starts(source, 8), particles, self.most_particles, source
            )
            if particles > 2 * FIRST_PARTICLES:  # the first search saw mostly noise
                found = search(self.space, likelihood, source, count, 4, found.fit)
        u = found.starts(source, self.chains)
        counts = {
            "particles": particles,
            "first_particles": particles,
            "independent": SWEEP // 2,
            "failed": 0,
            "first_failure": NO_FAILURE,
        }
        state = first_proposal(found.fit) | {name: u.new_tensor(value) for name, value in counts.items()}
        state |= {
            "travel": u.new_zeros(2),
            "variance": u.new_tensor(math.nan),
            "values": self.space.constrain(u),
        }
        return state | self._evaluate(state, u, source)

    def _evaluate(self, state: State, u: Tensor, source: np.random.Generator) -> State:
        """The entries that move with a chain, at new points. Failures are counted into `state`."""
        keys = draw_keys(source, len(u)).to(u.device)
        estimate, failed, first = self.problem.log_likelihoods(u, keys, int(state["particles"]))
        state["failed"], state["first_failure"] = (
            state["failed"] + failed.sum(),
            state["first_failure"].minimum(first.min()),
        )
        return {"u": u, "log_likelihood": estimate, "log_prior": self.space.log_prior(u), "keys": keys}

    def _take(
        self, state: State, proposed: State, corrections: tuple[Any, Any], source: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Offer each chain its proposals in turn. Returns its point after each, and whether it accepted."""
        held, offered = (
            e["log_likelihood"] + e["log_prior"] - c
            for e, c in zip((state, proposed), corrections, strict=True)
        )
        offered = offered.view(-1, self.chains)
        holding = independent_steps(held, offered, log_uniforms(source, held, *offered.shape))
        visited = held_entries(state["u"], proposed["u"], holding)
        state |= {name: held_entries(state[name], entry, holding[-1]) for name, entry in proposed.items()}
        return visited, holding == torch.arange(len(holding), device=held.device)[:, None]

    def step(self, state: State, source: np.random.Generator, warmed: float | None) -> State:
        state, mixture, start = dict(state), mixture_of(state), state["u"]
        independent, root = (
            int(state["independent"]),
            state["scale"] * Gaussian(state["mean"], state["covariance"]).root,
        )
        batch = self._evaluate(state, mixture.draw(source, independent * self.chains), source)
        moves = [
            self._take(state, batch, (mixture.log_density(start), mixture.log_density(batch["u"])), source)
        ]
        for _ in range(SWEEP - independent):
            u = state["u"] + normals(source, root, *start.shape) @ root.T
            moves.append(self._take(state, self._evaluate(state, u, source), (0, 0), source))
        visited, accepted = map(torch.cat, zip(*moves, strict=True))
        state |= {"values": self.space.constrain(state["u"]), "acceptance": accepted.double().mean(0)}
        return (
            state
            if warmed is None
            else self._adapt(state, torch.cat([start[None], visited]), accepted.double(), source, warmed)
        )

    def _adapt(
        self, state: State, visited: Tensor, rates: Tensor, source: np.random.Generator, warmed: float
    ) -> State:
        independent, count = int(state["independent"]), float(state["adaptations"]) + 1
        jumps = (visited.diff(dim=0).square() / state["covariance"].diagonal()).mean((1, 2))
        travel = torch.lerp(
            state["travel"], torch.stack([jumps[:independent].mean(), jumps[independent:].mean()]), 0.05
        )
        # Each kind of step gets a share by how far it moves the chains, and neither is dropped.
        share = (SWEEP * travel[0] / travel.sum()).nan_to_num(SWEEP / 2).round().clamp(2, SWEEP - 2)
        state = adapted(state, visited[1:], rates[independent:].mean(), 0.15, source) | {"travel": travel}
        state["independent"] = share if count >= 10 else state["independent"]
        halfway = warmed - warmed / count < 0.5 - 1e-9 <= warmed
        if halfway and self.particles is None:
            particles = choose_particles(
                self.problem, state["u"][:8], int(state["particles"]), self.most_particles, source
            )
            state["particles"] = state["particles"].new_tensor(particles)
        if halfway:  # a fresh estimate frees any chain that is held by a lucky one
            state |= self._evaluate(state, state["u"], source)
        if warmed == 1:
            variance = likelihood_variance(self.problem, state["u"][:8], int(state["particles"]), source)
            state["variance"] = state["variance"].new_tensor(variance)
        return state
