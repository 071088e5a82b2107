"""Any MCMC kernel as a method: warm-up, draws, and stopping once the chains have converged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.methods.base import Beyond, Check, Context, Effort, Outcome, Status
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.checks import is_stuck
from torchbgc.results.diagnostics import convergence
from torchbgc.results.groups import parameter_group, statistics_group

KernelState = TypeVar("KernelState")
#: With no number of draws given, sampling goes on until every parameter is this good (Vehtari et al. 2021).
GOAL_R_HAT, GOAL_ESS = 1.01, 400
#: Judging is dear, so it is done when the draws have grown by this share, and by this many.
_GROWTH, _JUDGED_EVERY = 0.1, 10
#: A run that needs this many times its budget is hopeless. It ends with this share of the budget spent.
_HOPELESS, _SHARE_IF_HOPELESS = 4, 0.05


class Draw(NamedTuple):
    """One draw of every chain. Each array has the chains on its first axis."""

    values: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray
    #: The share of this draw's steps that moved.
    acceptance: np.ndarray
    #: Those of the likelihood's estimates, if it is noisy.
    keys: np.ndarray | None


class Warming(NamedTuple):
    """Which draw of the warm-up this is, from 1."""

    draw: int
    total: int

    @property
    def left(self) -> int:
        return self.total - self.draw + 1


class Plan(NamedTuple):
    """What a kernel does unasked."""

    warmup: int
    most_draws: int
    #: Its guess at the draws that convergence will take, before any have been judged.
    needed_draws: int = 0
    #: Then the noise is far from log-normal, and that guess may be far too high.
    is_too_noisy_to_tell: bool = False


class Kernel(Protocol[KernelState]):
    name: str
    space: ParameterSpace
    chains: int
    steps_per_draw: int
    #: The fewest draws after which convergence is judged.
    fewest_draws: int

    def plan(self, state: KernelState) -> Plan: ...

    def move(
        self, state: KernelState, context: Context, warming: Warming | None
    ) -> tuple[KernelState, list[Draw]]:
        """One draw or more, but none past the end of warm-up. `warming` is None once the proposal is fixed."""
        ...

    def checks(self, state: KernelState, draws: Draw, context: Context) -> list[Check]:
        """Its own, of all draws after warm-up as [chains, draws, ...]. Sampling goes on until they pass."""
        ...

    def conclude(self, state: KernelState, outcome: Outcome) -> Outcome:
        """Add what only the kernel knows."""
        ...


class Judgement(NamedTuple):
    """The latest one, of so many draws."""

    draws: int = 0
    converged: bool = False
    #: How many it would take, at this rate.
    needed_draws: int = 0


class ChainsState(NamedTuple, Generic[KernelState]):
    kernel: KernelState
    start: Tensor
    #: Warm-up comes first.
    history: list[Draw]
    judgement: Judgement = Judgement()


class Chains(Generic[KernelState]):
    """All of a method but its `init`, since each kernel has its own way to start."""

    def __init__(self, kernel: Kernel[KernelState], effort: Effort) -> None:
        self.kernel = kernel
        self.effort = effort
        self.name = kernel.name
        self.identity: Mapping[str, object] = {"chains": kernel.chains, "warmup": effort.warmup}

    def step(self, state: ChainsState[KernelState], context: Context) -> ChainsState[KernelState]:
        taken = len(state.history)
        warmup = self._warmup(state)
        warming = Warming(taken + 1, warmup) if taken < warmup else None
        kernel_state, draws = self.kernel.move(state.kernel, context, warming)
        state.history.extend(draws)
        state = state._replace(kernel=kernel_state)
        return state._replace(judgement=self._judged(state, context))

    def status(self, state: ChainsState[KernelState]) -> Status:
        warmup = self._warmup(state)
        drawn = len(state.history) - warmup
        lost = self._lost(state)
        if self.effort.draws is not None:
            stage = "Warming up" if drawn < 0 else "Sampling"
            total = warmup + self.effort.draws
            return Status(stage, min(len(state.history), total), total, lost or drawn >= self.effort.draws)

        plan = self.kernel.plan(state.kernel)
        needed = max(state.judgement.needed_draws or plan.needed_draws, self.kernel.fewest_draws, drawn + 1)
        most = plan.most_draws
        if needed > _HOPELESS * most:
            most = min(most, max(self.kernel.fewest_draws, int(_SHARE_IF_HOPELESS * most)))
        finished = lost or state.judgement.converged or drawn >= most
        stage = "Warming up" if drawn < 0 else "Sampling until the chains agree"
        beyond = None
        if needed > plan.most_draws and not state.judgement.converged:
            is_wild_guess = plan.is_too_noisy_to_tell and not state.judgement.needed_draws
            beyond = Beyond(warmup + needed, f"--resume --draws {needed}", is_wild_guess)
        return Status(stage, len(state.history), warmup + min(needed, most), finished, beyond)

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

        draws = _stacked(state.history[warmup:][: self.effort.draws])  # the last batch may have given more
        groups = {"sample_stats": _statistics(draws), "start": parameter_group(free, state.start[:, None])}
        if warmup:
            early = _stacked(state.history[:warmup])
            groups["warmup_posterior"] = parameter_group(free, early.values)
            groups["warmup_sample_stats"] = _statistics(early)
        facts = {
            "chains": self.kernel.chains,
            "warmup": warmup,
            "draws": draws.values.shape[1],
            "steps_per_draw": self.kernel.steps_per_draw,
            "acceptance": round(float(draws.acceptance.mean()), 3),
        }
        checks = [check, *self.kernel.checks(state.kernel, draws, context)]
        outcome = Outcome(draws.values, checks, markov_chains=True, facts=facts, groups=groups, keys=draws.keys)
        outcome = self.kernel.conclude(state.kernel, outcome)
        beyond = self.status(state).beyond
        if beyond is None or beyond.is_wild_guess:
            return outcome
        note = f"Convergence would take more than the budget allows. At this rate it needs {beyond.flags}."
        return replace(outcome, notes=[*outcome.notes, note])

    def _warmup(self, state: ChainsState[KernelState]) -> int:
        return self.kernel.plan(state.kernel).warmup if self.effort.warmup is None else self.effort.warmup

    def _lost(self, state: ChainsState[KernelState]) -> bool:
        """Whether the chains have run off under a flat prior, so that going on is of no use."""
        return bool(state.history) and self.kernel.space.escaped(state.history[-1].values)

    def _judged(self, state: ChainsState[KernelState], context: Context) -> Judgement:
        history = state.history[self._warmup(state) :]
        last = state.judgement if state.judgement.draws <= len(history) else Judgement()  # warm-up began again
        due = max(self.kernel.fewest_draws, last.draws * (1 + _GROWTH), last.draws + _JUDGED_EVERY)
        if self.effort.draws is not None or len(history) < due:
            return last._replace(converged=False)
        draws = _stacked(history)
        found = convergence(draws.values, ("r_hat", "ess_bulk"))
        # The excess of R-hat over 1 falls in proportion to the draws, as the shortfall of the ESS does.
        shortfalls = np.maximum((found["r_hat"] - 1) / (GOAL_R_HAT - 1), GOAL_ESS / found["ess_bulk"])
        shortfall = float(np.nan_to_num(shortfalls.max(), nan=GOAL_ESS, posinf=GOAL_ESS))
        converged = shortfall <= 1 and not is_stuck(draws.log_likelihood)
        converged = converged and all(one.passed for one in self.kernel.checks(state.kernel, draws, context))
        return Judgement(len(history), converged, math.ceil(len(history) * shortfall))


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
