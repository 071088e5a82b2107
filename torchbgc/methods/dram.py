"""Delayed rejection adaptive Metropolis (Haario, Laine, Mira and Saksman 2006).

An error variance with an inverse-gamma prior is drawn from its conditional distribution instead.
A random walk crosses a curved ridge slowly, so each draw also tries some independent proposals from a
mixture fitted in warm-up, with those variances integrated out.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import InverseGamma

from torchbgc.errors import InputError
from torchbgc.likelihoods.deterministic import ExactLikelihood
from torchbgc.methods.chains import State, adapted, first_proposal, mixture_of
from torchbgc.methods.proposals import Gaussian, held_entries, independent_steps, log_uniforms, normals
from torchbgc.methods.search import search
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.box.system import Problem

#: One draw takes this many independent proposals, and then this many steps of delayed rejection.
JUMPS, WALKS = 12, 3
#: The size of the second try against the first.
SECOND_SCALE = 0.4


def second_stage_log_ratio(here: Tensor, first: Tensor, second: Tensor, z1: Tensor, z2: Tensor) -> Tensor:
    """Mira's ratio, from the log densities of the three points. z1 and z2 are the two moves, whitened."""

    def log_rejection(start: Tensor) -> Tensor:
        return torch.log(-torch.expm1((first - start).clamp_max(0)))

    proposals = (z1.square().sum(-1) - (z1 - z2).square().sum(-1)) / 2
    return second - here + proposals + log_rejection(second) - log_rejection(here)


def delayed_rejection(
    u: Tensor,
    terms: Tensor,
    evaluate: Callable[[Tensor], Tensor],
    weights: Tensor,
    root: Tensor,
    z: Tensor,
    log_uniform: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """One step of every chain. The log density is `terms`, from `evaluate`, summed with these weights.

    Both tries are solved in one batch, which costs less than two. Returns the points, their terms, and
    which try each chain took: 1, 2, or 0 for neither.
    """
    points = u + z @ root.T
    tried = evaluate(points.flatten(0, 1)).unflatten(0, (2, -1))
    here, (first, second) = (
        (terms * weights).sum(-1),
        (tried * weights).sum(-1).nan_to_num(-math.inf, neginf=-math.inf),
    )
    at_first = log_uniform[0] < first - here
    at_second = ~at_first & (log_uniform[1] < second_stage_log_ratio(here, first, second, z[0], z[1]))

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(at_first[:, None], new[0], torch.where(at_second[:, None], new[1], old))

    return chosen(points, u), chosen(tried, terms), at_first + 2 * at_second


class DRAM:
    recorded: tuple[str, ...] = ("values", "log_likelihood", "log_prior", "acceptance")
    fewest_draws = 600

    def __init__(self, problem: Problem, chains: int) -> None:
        self.problem, self.chains, self.likelihood = problem, chains, ExactLikelihood(problem)
        #: The variance parameter of each series that has a conjugate one.
        self.conjugate = {
            name: problem.equations.errors[name].size
            for name in self.likelihood.series
            if self._is_conjugate(name)
        }
        walking = problem.model.with_values(dict.fromkeys(self.conjugate.values(), 1.0))
        self.space = ParameterSpace(walking.parameters, problem.target.device)
        if not len(self.space):
            raise InputError("Only error variances are free. Give at least one other parameter a prior.")
        priors: list[Any] = [problem.space.free[variance].density for variance in self.conjugate.values()]
        counts = [len(self.likelihood.series[name][0]) for name in self.conjugate]
        self.shapes = np.array(
            [float(prior.concentration) + count / 2 for prior, count in zip(priors, counts, strict=True)]
        )
        self.rates = problem.double([float(prior.rate) for prior in priors])
        order = [*self.space.names, *self.conjugate.values()]
        self.order = [order.index(name) for name in problem.space.names]

    def plan(self, state: State) -> tuple[int, int]:
        return 160, 3000

    def _is_conjugate(self, name: str) -> bool:
        errors = self.problem.equations.errors
        parameter = self.problem.space.free.get(errors[name].variance)  # type: ignore[arg-type]
        alone = [errors[other].size for other in self.likelihood.series].count(errors[name].size) == 1
        if parameter is None or not alone or self.likelihood.series[name][2] is not None:
            return False
        unread = errors[name].size not in self.problem.equations.read
        return unread and isinstance(parameter.density, InverseGamma) and parameter.bounds == (0, math.inf)

    def evaluate(self, u: Tensor) -> Tensor:
        """[points, 1 + conjugate series]: the rest of the log posterior, then each series' sum of squares."""
        values = self.space.constrain(u)
        parameters, rest = self.space.complete(values), self.space.log_prior(u, values)
        x = self.likelihood.states(parameters)
        for name in self.likelihood.series:
            if name not in self.conjugate:
                rest = rest + self.likelihood.log_density(name, x, parameters)
        return torch.stack(
            [rest, *(self.likelihood.residuals(name, x).square().sum(0) for name in self.conjugate)], 1
        )

    def marginal(self, terms: Tensor) -> Tensor:
        """The log posterior with the conjugate variances integrated out, up to a constant."""
        total = terms[:, 0] - (self.rates + terms[:, 1:] / 2).log() @ self.problem.double(self.shapes)
        return total.nan_to_num(-math.inf, neginf=-math.inf)

    def _jump(self, state: State, source: np.random.Generator) -> tuple[Tensor, Tensor]:
        u, terms, mixture = state["u"], state["terms"], mixture_of(state)
        points = mixture.draw(source, JUMPS * len(u))
        tried = self.evaluate(points)
        weights = (self.marginal(torch.cat([terms, tried])) - mixture.log_density(torch.cat([u, points]))).view(
            -1, len(u)
        )
        holding = independent_steps(weights[0], weights[1:], log_uniforms(source, u, JUMPS, len(u)))[-1]
        return held_entries(u, points, holding), held_entries(terms, tried, holding)

    def start(self, source: np.random.Generator) -> State:
        def likelihood(u: Tensor) -> Tensor:
            return self.marginal(self.evaluate(u)) - self.space.log_prior(u)

        fused = self.problem.target.backend == "fused" and not self.problem.target.uses_triton
        found = search(self.space, likelihood, source, 4096 if fused or self.rates.is_cuda else 256, 40)
        u = found.starts(source, self.chains)
        terms = self.evaluate(u)
        variances = (self.rates + terms[:, 1:] / 2) / self.problem.double(self.shapes)
        return first_proposal(found.fit) | {"u": u, "terms": terms, "values": self._values(u, variances)}

    def _values(self, u: Tensor, variances: Tensor) -> Tensor:
        return torch.cat([self.space.constrain(u), variances], 1)[:, self.order]

    def step(self, state: State, source: np.random.Generator, warmed: float | None) -> State:
        (u, terms), visited, taken = self._jump(state, source), [], []
        root = state["scale"] * Gaussian(state["mean"], state["covariance"]).root
        z, thresholds = normals(source, u, WALKS, 2, *u.shape), log_uniforms(source, u, WALKS, 2, len(u))
        z[:, 1] *= SECOND_SCALE
        gammas = self.problem.double(source.gamma(self.shapes, size=(WALKS, len(u), len(self.shapes))))
        for n in range(WALKS):
            variances = (self.rates + terms[:, 1:] / 2) / gammas[n]
            weights = torch.nn.functional.pad(-0.5 / variances, (1, 0), value=1.0)
            u, terms, stage = delayed_rejection(u, terms, self.evaluate, weights, root, z[n], thresholds[n])
            visited.append(u)
            taken.append(stage)
        stages, values, whole = torch.stack(taken), self._values(u, variances), self.problem.space
        state = state | {"u": u, "terms": terms, "values": values, "acceptance": (stages > 0).double().mean(0)}
        state |= {
            "log_likelihood": self.likelihood(whole.complete(values)),
            "log_prior": whole.log_prior(whole.unconstrain(values)),
        }
        return (
            state
            if warmed is None
            else adapted(state, torch.stack(visited), (stages == 1).double().mean(), 0.12, source)
        )
