"""Run any MCMC kernel: warm-up, draws, checkpoints, and stopping once the chains have converged."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import random_source
from torchbgc.methods.proposals import Gaussian, Mixture
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.diagnostics import convergence
from torchbgc.results.progress import Progress
from torchbgc.systems.box.system import Problem

#: All that a sampler needs to go on. A checkpoint stores it as it is.
State = dict[str, Tensor]
#: With no number of draws given, sampling goes on until every parameter is this good.
GOAL_R_HAT, GOAL_ESS = 1.01, 400
_REFIT_EVERY, _MOST_RECENT = 40, 24_000


class Sampler(Protocol):
    problem: Problem
    #: The entries of the state to keep at each draw. `values` is [chains, parameters].
    recorded: tuple[str, ...]
    #: The fewest draws after which convergence is judged.
    fewest_draws: int

    def plan(self, state: State) -> tuple[int, int]:
        """The default draws of warm-up, and the most draws to take unasked."""
        ...

    def start(self, source: np.random.Generator) -> State: ...

    def step(self, state: State, source: np.random.Generator, warmed: float | None) -> State:
        """One draw.

        `warmed` is the share of warm-up that is done after it, or None once the proposal is fixed.
        """
        ...


def adapted(
    state: State, visited: Tensor, acceptance: Tensor, goal: float, source: np.random.Generator
) -> State:
    """Haario's update, pooled over chains, and a step size steered to the goal.

    The n-th batch gets weight 3/(n + 30), so that the start and the early draws are forgotten. The
    mixture for independent proposals is fitted to the recent points.
    """
    count = float(state["adaptations"]) + 1
    fit = Gaussian(state["mean"], state["covariance"]).blend(
        Gaussian.fit(visited.flatten(0, -2)), 3 / (count + 30)
    )
    scale = state["scale"] * torch.exp((acceptance - goal) * 2 / (count + 3) ** 0.6)
    recent = torch.cat([state["recent"], visited.flatten(0, -2)])[
        -min(_MOST_RECENT, int(count * 0.7 + 1) * visited[..., 0].numel()) :
    ]
    state = state | {"mean": fit.mean, "covariance": fit.covariance, "scale": scale, "recent": recent}
    state["adaptations"] = state["adaptations"] + 1
    if count % _REFIT_EVERY == 0 and len(recent.unique(dim=0)) > 20 * len(fit.mean):
        return state | Mixture.fit(recent, source)._asdict()
    return state | fit.mixture()._asdict() if count < _REFIT_EVERY else state


def first_proposal(fit: Gaussian) -> State:
    scale = fit.mean.new_tensor(2.38 / len(fit.mean) ** 0.5)
    return {
        "mean": fit.mean,
        "covariance": fit.covariance,
        "scale": scale,
        "adaptations": scale * 0,
        "recent": fit.mean[None],
        **fit.mixture()._asdict(),
    }


def mixture_of(state: State) -> Mixture:
    return Mixture(*(state[name] for name in Mixture._fields))


@dataclass
class Chains:
    state: State
    #: Each recorded entry as [chains, draws, ...], warm-up first.
    history: dict[str, np.ndarray]
    warmup: int
    interrupted: bool


def _next_check(draws: int, check: int) -> int:
    """Convergence is judged at fixed counts, so that a resumed run stops where an unbroken one would."""
    while check < draws:
        check += max(50, check // 200 * 50)
    return check


def _converged(values: list[np.ndarray]) -> bool:
    found = convergence(np.stack(values, 1), ("r_hat", "ess_bulk"))
    return bool((found["r_hat"] <= GOAL_R_HAT).all() and (found["ess_bulk"] >= GOAL_ESS).all())


def run_chains(
    sampler: Sampler,
    warmup: int | None,
    draws: int | None,
    seed: int,
    device: torch.device,
    checkpoint: Checkpoint,
    identity: Mapping[str, Any],
    progress: Progress,
) -> Chains:
    stored = checkpoint.load({**identity, "warmup": warmup})
    history: dict[str, list[np.ndarray]] = {name: [] for name in sampler.recorded}

    def save() -> None:
        checkpoint.save(state | {f"history {name}": np.array(rows) for name, rows in history.items()})

    def finished(done: int) -> bool:
        if history["values"] and sampler.problem.space.escaped(history["values"][-1]):
            return True
        if draws is not None or done <= 0:
            return done >= (draws or 1)
        return (
            done >= sampler.plan(state)[1]
            or done == _next_check(done, sampler.fewest_draws)
            and _converged(history["values"][-done:])
        )

    with progress.bar() as show:
        if stored is None:
            show("Finding starting points", 0, 1)
            state = sampler.start(random_source(seed, "start"))
            state["start"] = state["values"]
        else:
            history = {name: list(stored.pop(f"history {name}")) for name in history}
            state = {name: torch.from_numpy(value).to(device) for name, value in stored.items()}
        warmup = sampler.plan(state)[0] if warmup is None else warmup
        with checkpoint.guarding():
            while not finished((n := len(history["values"])) - warmup) and not (checkpoint.interrupted and n):
                if n < warmup:
                    show("Warming up", n, warmup)
                else:
                    show(
                        "Sampling" if draws else "Sampling until the chains agree",
                        n - warmup,
                        draws or _next_check(n - warmup + 1, sampler.fewest_draws),
                    )
                state = sampler.step(
                    state, random_source(seed, "step", n), (n + 1) / warmup if n < warmup else None
                )
                for name, rows in history.items():
                    rows.append(state[name].cpu().numpy())
                if checkpoint.due:
                    save()
            save()
    return Chains(
        state, {name: np.stack(rows, 1) for name, rows in history.items()}, warmup, checkpoint.interrupted
    )
