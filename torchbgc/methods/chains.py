"""Any MCMC kernel as a method: warm-up, draws, and stopping once the chains have converged."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.diagnostics import convergence
from torchbgc.results.groups import parameter_group, statistics_group

KernelState = TypeVar("KernelState")
#: With no number of draws given, sampling goes on until every parameter is this good (Vehtari et al. 2021).
GOAL_R_HAT, GOAL_ESS = 1.01, 400
#: Judging is dear, so it is done every 50 draws at first, and later when they have grown by about a quarter.
_JUDGED_EVERY, _GROWTH = 50, 4


class Draw(NamedTuple):
    """One draw of every chain. Each array has the chains on its first axis."""

    values: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray
    #: The share of this draw's Metropolis steps that moved.
    acceptance: np.ndarray
    #: Those of the likelihood's estimates, if it is noisy.
    keys: np.ndarray | None


class Warming(NamedTuple):
    """Which draw of the warm-up this is, from 1."""

    draw: int
    total: int

    @property
    def halfway(self) -> bool:
        return self.draw == (self.total + 1) // 2


class Plan(NamedTuple):
    """What a kernel does unasked."""

    warmup: int
    most_draws: int


class Kernel(Protocol[KernelState]):
    name: str
    state_type: type[KernelState]
    space: ParameterSpace
    chains: int
    steps_per_draw: int
    #: The fewest draws after which convergence is judged.
    fewest_draws: int

    def plan(self, state: KernelState) -> Plan: ...

    def start(self, context: Context) -> tuple[KernelState, Tensor]:
        """The first state, and its parameters as [chains, free]."""
        ...

    def move(self, state: KernelState, context: Context, warming: Warming | None) -> tuple[KernelState, Draw]:
        """`warming` is None once the proposal is fixed."""
        ...

    def conclude(self, state: KernelState, outcome: Outcome) -> Outcome:
        """Add what only the kernel knows."""
        ...


class ChainsState(NamedTuple, Generic[KernelState]):
    kernel: KernelState
    start: Tensor
    #: Warm-up comes first.
    history: list[Draw]


class Chains(Method[ChainsState[KernelState]]):
    def __init__(self, kernel: Kernel[KernelState], effort: Effort) -> None:
        self.kernel = kernel
        self.effort = effort
        self.name = kernel.name
        self.state_type = ChainsState[kernel.state_type]  # type: ignore[name-defined]
        self.identity = {"chains": kernel.chains, "warmup": effort.warmup}

    def init(self, context: Context) -> ChainsState[KernelState]:
        kernel_state, values = self.kernel.start(context)
        return ChainsState(kernel_state, values, [])

    def step(self, state: ChainsState[KernelState], context: Context) -> ChainsState[KernelState]:
        taken = len(state.history)
        warmup = self._warmup(state)
        warming = Warming(taken + 1, warmup) if taken < warmup else None
        kernel_state, draw = self.kernel.move(state.kernel, context, warming)
        state.history.append(draw)
        return state._replace(kernel=kernel_state)

    def status(self, state: ChainsState[KernelState]) -> Status:
        warmup = self._warmup(state)
        drawn = len(state.history) - warmup
        lost = self._lost(state)
        if drawn < 0:
            return Status("Warming up", len(state.history), warmup, finished=lost)
        if self.effort.draws is not None:
            return Status("Sampling", drawn, self.effort.draws, finished=lost or drawn >= self.effort.draws)
        finished = lost or drawn >= self.kernel.plan(state.kernel).most_draws
        if not finished and drawn == self._next_judgement(drawn):
            finished = _converged(state.history[warmup:])
        return Status("Sampling until the chains agree", drawn, self._next_judgement(drawn + 1), finished)

    def finish(self, state: ChainsState[KernelState], context: Context) -> Outcome:
        free = self.kernel.space.free
        warmup = self._warmup(state)
        warmed_up = len(state.history) > warmup
        if not warmed_up:
            warmup = len(state.history) // 2
        check = Check(
            "warm-up",
            warmed_up or self._lost(state),  # for lost chains, the summary names the cause
            "Warm-up did not finish. The later half of it stands in for the draws.",
        )

        draws = _stacked(state.history[warmup:])
        groups = {"sample_stats": _statistics(draws), "start": parameter_group(free, state.start[:, None])}
        if warmup:
            early = _stacked(state.history[:warmup])
            groups["warmup_posterior"] = parameter_group(free, early.values)
            groups["warmup_sample_stats"] = _statistics(early)
        facts = {
            "chains": self.kernel.chains,
            "warmup": warmup,
            "draws": len(state.history) - warmup,
            "steps_per_draw": self.kernel.steps_per_draw,
            "acceptance": round(float(draws.acceptance.mean()), 3),
        }
        outcome = Outcome(
            draws.values, [check], markov_chains=True, facts=facts, groups=groups, keys=draws.keys
        )
        return self.kernel.conclude(state.kernel, outcome)

    def _warmup(self, state: ChainsState[KernelState]) -> int:
        return self.kernel.plan(state.kernel).warmup if self.effort.warmup is None else self.effort.warmup

    def _lost(self, state: ChainsState[KernelState]) -> bool:
        """Whether the chains have run off under a flat prior, so that going on is of no use."""
        return bool(state.history) and self.kernel.space.escaped(state.history[-1].values)

    def _next_judgement(self, draws: int) -> int:
        """Convergence is judged at fixed counts, so that a resumed run stops where an unbroken one would."""
        count = self.kernel.fewest_draws
        while count < draws:
            count += _JUDGED_EVERY * max(1, count // (_GROWTH * _JUDGED_EVERY))
        return count


def _converged(history: Sequence[Draw]) -> bool:
    found = convergence(np.stack([draw.values for draw in history], 1), ("r_hat", "ess_bulk"))
    return bool((found["r_hat"] <= GOAL_R_HAT).all() and (found["ess_bulk"] >= GOAL_ESS).all())


def _stacked(history: Sequence[Draw]) -> Draw:
    """With each array as [chains, draws, ...]."""
    values, log_likelihood, log_prior, acceptance, keys = zip(*history, strict=True)
    return Draw(
        np.stack(values, 1),
        np.stack(log_likelihood, 1),
        np.stack(log_prior, 1),
        np.stack(acceptance, 1),
        None if keys[0] is None else np.stack(keys, 1),
    )


def _statistics(draws: Draw) -> xr.Dataset:
    return statistics_group(
        {
            "lp": draws.log_likelihood + draws.log_prior,
            "acceptance_rate": draws.acceptance,
            "log_likelihood_estimate": draws.log_likelihood,
        }
    )
