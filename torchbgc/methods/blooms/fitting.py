"""Fit a bloom model: find the blooms, raise the ELBO about them, and refine the guide's draws by exact sweeps.

A guide keeps to one account of where each bloom began, so its own intervals are too narrow. The sweeps move
among those accounts, and whether their chains agree is the check of the fit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.blooms.fields import SIGMAS
from torchbgc.likelihoods.blooms.wiring import LANES
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.ascent import MOST_STEPS, elbo_group
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.blooms.data_checks import data_checks
from torchbgc.methods.blooms.keeping import Kept
from torchbgc.methods.blooms.restarts import Restart, advance
from torchbgc.methods.blooms.starting import Start, Started
from torchbgc.methods.blooms.sweeping import CHAINS, TRUSTED_R_HAT, Sweeper, Sweeps, usual_moves
from torchbgc.results.diagnostics import convergence
from torchbgc.results.groups import DrawAxes, as_array, parameter_group
from torchbgc.systems.base import Paths

#: Unasked. The ELBO has local maxima, and three starts show whether they matter.
_RESTARTS = 3
#: The stored draws of the parameters, as in every variational fit, and the most paths, which are far larger.
_STORED_DRAWS, _STORED_PATHS = 2000, 256
#: The first sweeps tune the moves at this rate, and are left out.
_WARM_UP, _LEARNING = 12, 0.2
#: The chains are judged after the fewest draws, and again every so many, up to the most.
_FEWEST_DRAWS, _JUDGED_EVERY, _MOST_DRAWS = 120, 24, 360


class Refined(NamedTuple):
    #: The steps of each restart when the sweeps began. More steps give another guide, so the sweeps begin
    #: again.
    steps: tuple[int, ...]
    sweeper: Sweeper
    sweeps: int
    #: The unconstrained draws, each as [chains, free].
    draws: list[Tensor]
    kept: Kept
    #: For each parameter, when the chains were last judged.
    r_hat: np.ndarray | None

    @property
    def agree(self) -> bool:
        return self.r_hat is not None and bool((self.r_hat <= TRUSTED_R_HAT).all())


class BloomState(NamedTuple):
    restarts: tuple[Restart, ...]
    started: Started | None = None
    refined: Refined | None = None


class BloomFit(Method[BloomState]):
    name = "svi"
    state_type = BloomState

    def __init__(self, likelihood: Enumeration, effort: Effort) -> None:
        self.likelihood = likelihood
        self.system = likelihood.system
        if self.system.space.is_fixed_at_zero("sigma_eta"):
            raise InputError("With sigma_eta at 0 the masses have no density for a guide to fit. Use `sample`.")
        self.system.require_room(_STORED_PATHS)
        self.sweeps = Sweeps(likelihood.density)
        self.start = Start(self.sweeps)
        self.restarts = effort.restarts or _RESTARTS
        self.most_steps = effort.steps or MOST_STEPS
        self.most_draws = _MOST_DRAWS if self.sweeps.can_filter else _FEWEST_DRAWS  # more would mend little

    def init(self, context: Context) -> BloomState:
        return BloomState((), self._first(context.seed))

    def step(self, state: BloomState, context: Context) -> BloomState:
        """A sweep or a window. Its random numbers do not depend on how many steps the other stages took."""
        started = state.started or self._first(context.seed)
        if started.sweeps < self.start.length:
            source = random_source(context.seed, "finding blooms", started.sweeps)
            return state._replace(started=self.start.advanced(started, source))
        if self._unfinished(state):
            return state._replace(restarts=self._climbed(state, started.sweeper, context))
        refined = self._refined(state) or self._drawn_from_the_guide(state, started.sweeper, context.seed)
        return state._replace(
            refined=self._swept(refined, random_source(context.seed, "refining", refined.sweeps))
        )

    def status(self, state: BloomState) -> Status:
        found = state.started.sweeps if state.started else 0
        if found < self.start.length:
            return Status("Finding the blooms", found, self.start.length, finished=False)
        if self._unfinished(state):
            return Status(
                "Raising the ELBO", max(self._steps(state), default=0), self.most_steps, finished=False
            )
        refined = self._refined(state)
        draws = len(refined.draws) if refined else 0
        finished = refined is not None and (refined.agree or draws >= self.most_draws)
        goal = _FEWEST_DRAWS if draws < _FEWEST_DRAWS else self.most_draws
        return Status("Refining the draws", draws, goal, finished)

    def finish(self, state: BloomState, context: Context) -> Outcome:
        """If it was interrupted before any draw, the chains give one as they stand."""
        refined = self._refined(state)
        if refined is None or not refined.draws:
            sweeper = (refined or state.started or self._first(context.seed)).sweeper
            refined = self._swept(Refined((), sweeper, _WARM_UP, [], Kept(), None), context.source)
        space = self.system.space
        checks = [*data_checks(self.system.network), self._agreement(refined)]
        facts: dict[str, float] = {"chains": CHAINS, "draws": len(refined.draws)}
        if refined.r_hat is not None:
            facts["worst_r_hat"] = round(float(refined.r_hat.max()), 3)
        chains = space.constrain(torch.stack(refined.draws, 1))
        groups = {"refining_chains": parameter_group(space.free, chains)}
        if ranked := self._ranked(state):
            guide = ranked[0].gaussian
            z = torch.from_numpy(context.source.standard_normal((1, _STORED_DRAWS, len(space))))
            u = guide.mean + z @ guide.root.T
            groups["variational"] = parameter_group(space.free, space.constrain(u))
            groups["elbo"] = elbo_group([restart.ascent for restart in ranked])
            checks.append(ranked[0].ascent.check())
            facts |= ranked[0].ascent.facts()
        draws, paths = _pooled(chains, refined.kept.as_paths(self.system), context.source)
        return Outcome(
            draws,
            checks,
            facts=facts,
            groups=groups,
            settings={"restarts": self.restarts, "steps": self.most_steps},
            paths=paths,
        )

    def _first(self, seed: int) -> Started:
        return self.start.first(CHAINS, random_source(seed, "first blooms"))

    def _steps(self, state: BloomState) -> tuple[int, ...]:
        return tuple(len(restart.ascent.elbo) for restart in state.restarts[: self.restarts])

    def _unfinished(self, state: BloomState) -> list[int]:
        finished = {n for n, restart in enumerate(state.restarts) if restart.ascent.finished(self.most_steps)}
        return [n for n in range(self.restarts) if n not in finished]

    def _ranked(self, state: BloomState) -> list[Restart]:
        return sorted(state.restarts[: self.restarts], key=lambda restart: -restart.ascent.level)

    def _refined(self, state: BloomState) -> Refined | None:
        return state.refined if state.refined and state.refined.steps == self._steps(state) else None

    def _climbed(self, state: BloomState, sweeper: Sweeper, context: Context) -> tuple[Restart, ...]:
        """A window of every unfinished restart.

        A new one is anchored at a chain, and a worker takes a block.
        """
        restarts = list(state.restarts)
        if len(restarts) < self.restarts:
            masses = self.sweeps.masses(sweeper.history)
            chains = [number % CHAINS for number in range(len(restarts), self.restarts)]
            restarts += [
                Restart.at(self.likelihood, sweeper.history.u[chain], masses[chain]) for chain in chains
            ]
        unfinished = self._unfinished(state)
        blocks = [unfinished[first : first + LANES] for first in range(0, len(unfinished), LANES)]
        tasks = [([restarts[number] for number in block], block, context.seed) for block in blocks]
        for block, climbed in zip(blocks, context.workers.map(advance, self.likelihood, tasks), strict=True):
            for number, restart in zip(block, climbed, strict=True):
                restarts[number] = restart
        return tuple(restarts)

    def _drawn_from_the_guide(self, state: BloomState, sweeper: Sweeper, seed: int) -> Refined:
        """Each chain takes its parameters and the scales of its moves from the best guide.

        It keeps its own blooms, and its sigmas, since a guide overstates sigma_eta.
        """
        guide = self._ranked(state)[0].gaussian
        z = torch.from_numpy(random_source(seed, "guide").standard_normal(sweeper.history.u.shape))
        is_a_sigma = torch.tensor([name in SIGMAS for name in self.system.space.names])
        u = torch.where(is_a_sigma, sweeper.history.u, guide.mean + z @ guide.root.T)
        history = sweeper.history._replace(u=u)
        return Refined(self._steps(state), sweeper._replace(history=history, spread=guide), 0, [], Kept(), None)

    def _swept(self, refined: Refined, source: np.random.Generator) -> Refined:
        is_warming = refined.sweeps < _WARM_UP
        swept = self.sweeps.sweep(
            refined.sweeper, usual_moves(refined.sweeps), source, _LEARNING if is_warming else 0.0
        )
        refined = refined._replace(sweeper=swept.sweeper, sweeps=refined.sweeps + 1)
        if is_warming:
            return refined
        draws = [*refined.draws, swept.sweeper.history.u]
        refined = refined._replace(draws=draws, kept=refined.kept.offered(swept, _STORED_PATHS))
        if len(draws) < _FEWEST_DRAWS or len(draws) % _JUDGED_EVERY:
            return refined
        return refined._replace(r_hat=convergence(as_array(torch.stack(draws, 1)), ("r_hat",))["r_hat"])

    def _agreement(self, refined: Refined) -> Check:
        r_hats = np.full(len(self.system.space), np.nan) if refined.r_hat is None else refined.r_hat
        apart = ", ".join(np.array(self.system.space.names)[~(r_hats <= TRUSTED_R_HAT)])
        return Check(
            "agreement",
            refined.agree,
            f"The fit's chains do not agree on {apart} (R-hat is not under {TRUSTED_R_HAT}), since they hold "
            "different accounts of the blooms. Take those estimates as rough. `sample` runs longer.",
        )


def _pooled(chains: Tensor, paths: Paths, source: np.random.Generator) -> tuple[Tensor, Paths]:
    """One row of `_STORED_DRAWS`, with those of the paths first. Short chains are repeated evenly."""
    numbers = np.arange(chains.shape[0] * chains.shape[1]).reshape(chains.shape[:2])
    with_paths = numbers[:, paths.axes.draws].ravel()
    others = source.permutation(np.setdiff1d(numbers, with_paths))
    repeats = np.resize(source.permutation(numbers.size), _STORED_DRAWS)
    chosen = np.concatenate([with_paths, others, repeats])[:_STORED_DRAWS]
    return chains.flatten(0, 1)[None, chosen], paths._replace(axes=DrawAxes.of(1, len(with_paths)))
