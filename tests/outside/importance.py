"""A method, as a user would write it: importance sampling from the prior, a batch at a time."""

from typing import NamedTuple

import numpy as np
import torch

from torchbgc.methods import Check, Method, Outcome, Status

BATCH = 200


class Weighed(NamedTuple):
    values: list[torch.Tensor]
    log_weights: list[torch.Tensor]


class Importance(Method[Weighed]):
    name = "importance"
    state_type = Weighed

    def __init__(self, likelihood, effort):
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.draws = effort.draws or 4000

    def init(self, context):
        return Weighed([], [])

    def step(self, state, context):
        values = self.space.draw(context.source, BATCH)
        found = context.evaluate(self.likelihood, self.space.complete(values))
        return Weighed([*state.values, values], [*state.log_weights, found.log_likelihood])

    def status(self, state):
        done = BATCH * len(state.values)
        return Status("Weighing draws from the prior", done, self.draws, finished=done >= self.draws)

    def finish(self, state, context):
        log_weights = torch.cat(state.log_weights)
        weights = log_weights.softmax(0).numpy()
        effective = 1 / np.sum(weights**2)
        chosen = context.source.choice(len(weights), len(weights), p=weights)
        check = Check("effective draws", effective > 100, f"Only {effective:.0f} draws count. Take more.")
        facts = {"log_evidence": log_weights.logsumexp(0) - np.log(len(weights)), "effective": effective}
        return Outcome(torch.cat(state.values)[chosen][None], [check], facts=facts)
