"""Delayed rejection adaptive Metropolis (Haario, Laine, Mira and Saksman 2006), for a likelihood with no noise.

An error variance with an inverse-gamma prior is drawn from its conditional distribution instead.
A random walk crosses a curved ridge slowly, so each draw also tries some independent proposals from a
mixture fitted in warm-up, with those variances integrated out.

So a point `u` holds only the other parameters. Its `terms` are the log posterior without the data that those
variances govern, and then the sum of squares of each variance's residuals.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import InverseGamma

from torchbgc.errors import InputError
from torchbgc.kernels.philox import no_keys
from torchbgc.likelihoods.abilities import SeparatesVariances
from torchbgc.likelihoods.base import Likelihood, impossible_if_nan
from torchbgc.methods.adaptation import Adaptive
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome
from torchbgc.methods.chains import Chains, ChainsState, Draw, Plan, Warming
from torchbgc.methods.proposals import held_entries, independent_steps, log_uniforms, normals
from torchbgc.methods.search import MOST_POINTS, search
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.groups import as_array

#: One draw takes this many independent proposals, and then this many steps of delayed rejection. The former
#: share one batch, and so cost far less each.
JUMPS, WALKS = 12, 3
#: The size of the second try against the first.
SECOND_SCALE = 0.4
#: The first try's acceptance. It can be bold, since the second catches much of what it misses.
_GOAL_ACCEPTANCE = 0.12
#: One solve is cheap, and a batch of this many chains costs little more than one of four.
_CHAINS = 64
#: Unasked: enough warm-up for four fits of the mixture, and draws after which more would seldom help.
_PLAN = Plan(warmup=160, most_draws=3000)
#: The points in a round of the search where a solve is not cheap: on a CPU with no compiled kernels.
_SLOW_SEARCH_POINTS = 256


class DRAMState(NamedTuple):
    u: Tensor  # [chains, walking parameters]
    terms: Tensor  # [chains, 1 + variances]
    proposal: Adaptive


class DRAMChains(Chains[DRAMState], Method[ChainsState[DRAMState]]):
    state_type = ChainsState[DRAMState]
    kernel: "DRAM"

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        super().__init__(DRAM(likelihood, effort.chains or _CHAINS), effort)

    def init(self, context: Context) -> ChainsState[DRAMState]:
        return ChainsState(*self.kernel.start(context), history=[])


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
    here = (terms * weights).sum(-1)
    first, second = impossible_if_nan((tried * weights).sum(-1))
    at_first = log_uniform[0] < first - here
    at_second = ~at_first & (log_uniform[1] < second_stage_log_ratio(here, first, second, z[0], z[1]))

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(at_first[:, None], new[0], torch.where(at_second[:, None], new[1], old))

    return chosen(points, u), chosen(tried, terms), at_first + 2 * at_second


class DRAM:
    name = "dram"
    steps_per_draw = JUMPS + WALKS
    fewest_draws = 600

    def __init__(self, likelihood: Likelihood, chains: int) -> None:
        if likelihood.noisy:
            raise InputError("DRAM needs a likelihood with no noise, and this one is an estimate. Use PMMH.")
        self.likelihood = likelihood
        self.separating = likelihood if isinstance(likelihood, SeparatesVariances) else None
        self.chains = chains
        self.space = likelihood.system.space
        self.target = likelihood.system.target

        #: The conjugate variances, and the shape and the prior's rate of each one's conditional distribution.
        self.variances = []
        shapes = []
        rates = []
        for name, errors in self.separating.variances() if self.separating else []:
            parameter = self.space.free.get(name)
            if parameter is None or not parameter.is_plain or name in self.space.parents:
                continue
            if type(parameter.density) is InverseGamma and parameter.bounds == (0, math.inf):
                self.variances.append(name)
                shapes.append(float(parameter.density.concentration) + errors / 2)
                rates.append(float(parameter.density.rate))
        self.shapes = torch.tensor(shapes, dtype=torch.float64)
        self.rates = torch.tensor(rates, dtype=torch.float64)

        held = {name: replace(self.space.free[name], prior=None, value=1.0) for name in self.variances}
        #: The space of the parameters that walk.
        self.walking = ParameterSpace(self.space.parameters | held)
        if not len(self.walking):
            raise InputError("Only error variances are free. Give at least one other parameter a prior.")
        self._order = [[*self.walking.names, *self.variances].index(name) for name in self.space.names]

    def plan(self, state: DRAMState) -> Plan:
        return _PLAN

    def start(self, context: Context) -> tuple[DRAMState, Tensor]:
        def log_likelihood(u: Tensor) -> Tensor:
            return self.marginal(self.terms(u, context)) - self.walking.log_prior(u)

        compiled = self.target.backend == "fused" and not self.target.uses_triton
        count = MOST_POINTS if compiled or self.target.device.type == "cuda" else _SLOW_SEARCH_POINTS
        found = search(self.walking, log_likelihood, context.source, count)
        u = found.starts(context.source, self.chains)
        terms = self.terms(u, context)
        values = self._values(u, self._conditional_rates(terms) / self.shapes)
        return DRAMState(u, terms, Adaptive.starting_from(found.proposal, context.source)), values

    def move(self, state: DRAMState, context: Context, warming: Warming | None) -> tuple[DRAMState, list[Draw]]:
        source = context.source
        u, terms = self._jump(state, context)
        z = normals(source, u, WALKS, 2, *u.shape)
        z[:, 1] *= SECOND_SCALE
        thresholds = log_uniforms(source, u, WALKS, 2, len(u))
        gammas = u.new_tensor(source.gamma(as_array(self.shapes), size=(WALKS, len(u), len(self.variances))))
        evaluate = partial(self.terms, context=context)
        root = state.proposal.walk_root
        visited = []
        tries = []
        for n in range(WALKS):
            variances = self._conditional_rates(terms) / gammas[n]
            weights = torch.nn.functional.pad(-0.5 / variances, (1, 0), value=1.0)
            u, terms, taken = delayed_rejection(u, terms, evaluate, weights, root, z[n], thresholds[n])
            visited.append(u)
            tries.append(taken)

        proposal = state.proposal
        if warming is not None:
            first_tries = (torch.stack(tries) == 1).double().mean()
            proposal = proposal.adapted(torch.stack(visited), first_tries, _GOAL_ACCEPTANCE)
        acceptance = (torch.stack(tries) > 0).double().mean(0)
        return DRAMState(u, terms, proposal), [self._recorded(u, variances, terms, acceptance)]

    def checks(self, state: DRAMState, draws: Draw, context: Context) -> list[Check]:
        return []

    def conclude(self, state: DRAMState, outcome: Outcome) -> Outcome:
        return outcome

    def terms(self, u: Tensor, context: Context) -> Tensor:
        """[points, 1 + variances]"""
        values = self.walking.constrain(u)
        parameters = self.walking.complete(values)
        if self.separating:  # one solve, which takes less than a trip to a worker
            terms = self.separating.separated(parameters, self.variances)
        else:
            terms = context.evaluate(self.likelihood, parameters, no_keys(u)).log_likelihood[:, None]
        terms[:, 0] += self.walking.log_prior(u, values)
        return terms

    def marginal(self, terms: Tensor) -> Tensor:
        """The log posterior with the conjugate variances integrated out, up to a constant."""
        return impossible_if_nan(terms[:, 0] - self._conditional_rates(terms).log() @ self.shapes)

    def _conditional_rates(self, terms: Tensor) -> Tensor:
        return self.rates + terms[:, 1:] / 2

    def _jump(self, state: DRAMState, context: Context) -> tuple[Tensor, Tensor]:
        """Each chain's point and terms after its independent proposals."""
        jumps = state.proposal.jumps
        points = jumps.draw(context.source, JUMPS * self.chains)
        tried = self.terms(points, context)
        log_weights = self.marginal(torch.cat([state.terms, tried])) - jumps.log_density(
            torch.cat([state.u, points])
        )
        log_weights = log_weights.view(1 + JUMPS, self.chains)
        thresholds = log_uniforms(context.source, points, JUMPS, self.chains)
        holding = independent_steps(log_weights[0], log_weights[1:], thresholds)[-1]
        return held_entries(state.u, points, holding), held_entries(state.terms, tried, holding)

    def _values(self, u: Tensor, variances: Tensor) -> Tensor:
        """All of the free parameters, in the model's order."""
        return torch.cat([self.walking.constrain(u), variances], 1)[:, self._order]

    def _recorded(self, u: Tensor, variances: Tensor, terms: Tensor, acceptance: Tensor) -> Draw:
        values = self._values(u, variances)
        log_prior = self.space.log_prior(torch.cat([u, variances.log()], 1)[:, self._order], values)
        if self.variances:
            log_likelihood = self.likelihood(self.space.complete(values), no_keys(values)).log_likelihood
        else:
            log_likelihood = terms[:, 0] - log_prior
        return Draw(as_array(values), as_array(log_likelihood), as_array(log_prior), as_array(acceptance), None)
