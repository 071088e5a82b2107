"""Checkpoints of format 1, as today's states. That format was a flat table, with names of each method's own."""

import sys
from collections.abc import Mapping
from typing import cast, get_origin

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Failures
from torchbgc.methods.adaptation import Adaptive
from torchbgc.methods.ascent import Ascent, Momentum
from torchbgc.methods.base import Method, State
from torchbgc.methods.blooms.fitting import BloomState
from torchbgc.methods.blooms.guide import Anchor
from torchbgc.methods.blooms.restarts import Restart
from torchbgc.methods.chains import ChainsState, Draw
from torchbgc.methods.descent import Descent
from torchbgc.methods.dram import DRAMState
from torchbgc.methods.least_squares import LeastSquaresState
from torchbgc.methods.mixture import Gaussian, Mixture
from torchbgc.methods.offers import Position
from torchbgc.methods.pmmh import PMMHState
from torchbgc.methods.population import Population
from torchbgc.methods.searching_first import SamplerState, SearchingFirst
from torchbgc.methods.smc2 import SMC2, SMC2State
from torchbgc.methods.tuning import Setting
from torchbgc.methods.variational import VariationalState
from torchbgc.methods.walking import WALKING_STEPS, Walk
from torchbgc.methods.warm_up import WarmUp
from torchbgc.methods.warping import Proposal
from torchbgc.results.checkpoint import Entries
from torchbgc.systems.base import System

Tensors = dict[str, Tensor]


def from_format_1(method: Method[State], entries: Entries, identity: Mapping[str, object]) -> tuple[State, int]:
    """The state, and the steps that it has taken. Only chains draw by that count, so for the rest it is 1."""
    implied = "deterministic" if "terms" in entries else "particle"  # `sample` had no choice of likelihood then
    if identity.get("likelihood", implied) not in (implied, "auto"):
        raise InputError(
            f"Cannot resume, because the likelihood differs: {implied} then, {identity['likelihood']} now."
        )
    tensors = {name: torch.from_numpy(array) for name, array in entries.items()}
    state: object
    steps = 1
    if "history values" in entries:
        state = ChainsState(_dram(tensors), tensors["start"], _history(entries)) if "terms" in entries else None
        if state is None and isinstance(method, SearchingFirst):
            kernel = _pmmh(tensors, method.kernel.likelihood.system)
            state = SamplerState(None, ChainsState(kernel, tensors["start"], _history(entries)))
        steps = len(entries["history values"])
    elif "evidence" in entries:
        state = _smc2(tensors, method.likelihood.rows) if isinstance(method, SMC2) else None
    elif "runs" in entries:
        state = _least_squares(entries["runs"])
    elif "elbo" in entries:
        state = VariationalState(None, _ascent(tensors, places=(0, 1)))
    else:
        state = _blooms(tensors)
    if type(state) is not (get_origin(method.state_type) or method.state_type):
        raise InputError(
            f"The checkpoint was not made by the method {method.name}. Start again with --overwrite."
        )
    return cast(State, state), steps


def _history(entries: Entries) -> list[Draw]:
    columns = [entries[f"history {name}"] for name in ("values", "log_likelihood", "log_prior", "acceptance")]
    keys = entries.get("history keys", [None] * len(columns[0]))
    return [Draw(*row) for row in zip(*columns, keys, strict=True)]


def _adaptive(old: Tensors) -> Adaptive:
    fit = Gaussian(old["mean"], old["covariance"])
    mixture = Proposal.plain(Mixture(old["shares"], old["means"], old["roots"]))
    return Adaptive(fit, old["scale"], mixture, old["recent"], int(old["adaptations"]))


def _dram(old: Tensors) -> DRAMState:
    return DRAMState(old["u"], old["terms"], _adaptive(old))


def _pmmh(old: Tensors, system: System) -> PMMHState:
    """Its chains walked, on the bootstrap filter. The length that its warm-up had is worked out here."""
    is_on_a_gpu = system.target.device.type == "cuda"
    budget = (1e12 if is_on_a_gpu else 1e10) / ((system.steps + 1) * len(old["u"]) * WALKING_STEPS)
    warmup = min(160, max(120, int(budget / int(old["first_particles"]))) // 3)
    adaptive = _adaptive(old)
    return PMMHState(
        position=Position(old["u"], old["log_likelihood"], old["log_prior"], old["keys"]),
        proposal=adaptive.jumps,
        walk=Walk(adaptive, int(old["independent"]), old["travel"]),
        setting=Setting(0, int(old["particles"])),
        focus=None,
        variance=float(old["variance"]),
        failures=Failures(old["failed"].long(), old["first_failure"].long(), old["failed"].long() * 0),
        warm_up=WarmUp(warmup),
        log_weights=[],
        missed=None,
    )


def _smc2(old: Tensors, rows: int) -> SMC2State:
    """It has finished if it has seen all of the rows."""
    carried = (old["states"], old["log_weights"], old["failures"])
    return SMC2State(
        Population(
            old["u"], old["keys"], old["log_likelihood"], torch.zeros_like(old["log_likelihood"]), carried
        ),
        log_weights=old["weights"].log() + old["evidence"],
        particles=old["log_weights"].shape[1],
        rows=int(old["row"]),
        memory=0.0 if int(old["row"]) == rows else None,
        is_inherited=True,
    )


def _least_squares(runs: np.ndarray) -> LeastSquaresState:
    """A row was a point, its cost, and 0 for unfinished, 1 for converged or 2 for out of steps.

    As then, a start that ran out of steps stays where it ended, and the final descent goes on from its point.
    """
    descents = []
    for *point, cost, status in runs:
        exhausted = sys.maxsize if status == 2 else None
        descent = Descent.starting_at(np.array(point))
        descents.append(descent._replace(cost=float(cost), converged=bool(status == 1), exhausted=exhausted))
    final = descents.pop()._replace(exhausted=None)
    return LeastSquaresState(tuple(descents), final if np.isfinite(final.cost) else None)


def _ascent(old: Tensors, places: tuple[int, ...]) -> Ascent:
    """`places` are the numbers that the tensors which Adam moves had among a guide's tensors."""
    momenta = []
    for n in places:
        moved = f"{n} step" in old
        momenta.append(
            Momentum(int(old[f"{n} step"]), old[f"{n} exp_avg"], old[f"{n} exp_avg_sq"]) if moved else None
        )
    values = tuple(old[f"{n} value"] for n in places)
    return Ascent(values, tuple(momenta), old["elbo"].numpy(), int(old["cuts"]))


def _blooms(old: Tensors) -> BloomState:
    """Each restart's entries began with its number and a colon."""
    restarts: list[Restart] = []
    while f"{len(restarts)}:elbo" in old:
        prefix = f"{len(restarts)}:"
        own = {name.removeprefix(prefix): entry for name, entry in old.items() if name.startswith(prefix)}
        own["7 value"] = torch.zeros_like(own["2 value"])  # no mass followed its growth then
        anchor = Anchor(own["2 value"], own["3 value"])
        restarts.append(Restart(anchor, _ascent(own, places=(0, 1, 4, 5, 6, 7))))
    return BloomState(tuple(restarts))
