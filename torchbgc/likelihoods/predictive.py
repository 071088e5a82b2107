"""What the filter expected of each observation, before it saw it."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.observation import MEASURED
from torchbgc.systems.box.propagator import Ensemble, Propagator


class OneStepAhead:
    """Watches the pass of one set."""

    def __init__(self, propagator: Propagator) -> None:
        self.propagator = propagator
        #: [rows, variables]: the predicted probability of a value at or below the observed one.
        self.probabilities = np.full(propagator.timeline.values.shape, np.nan)
        #: Why the weights first all vanished, if they did.
        self.collapse: str | None = None

    def __call__(self, row: int, ensemble: Ensemble, log_weights: Tensor) -> None:
        equations, timeline = self.propagator.equations, self.propagator.timeline
        x, p, sound = list(ensemble.states), list(ensemble.parameters.T.unsqueeze(-1)), ensemble.failures == 0
        weights = torch.where(sound, log_weights, -math.inf).softmax(1)
        collapsed = self.collapse is None and not bool((ensemble.log_weights > -math.inf).any())
        when, least = timeline.describe(timeline.times[timeline.stops[row] - 1]), math.inf
        for column, (name, error) in enumerate(equations.errors.items()):
            if not (kind := timeline.kinds[row, column]):
                continue
            y, (state, sd) = self.propagator.values[row, column], equations.predicted(name, x, p)
            below = error.log_below(y, state, sd)
            self.probabilities[row, column] = float((weights * below.exp()).nansum())
            if collapsed and bool(sound.any()):
                terms = error.log_density(y, state, sd) if kind == MEASURED else below
                if (best := float(terms[sound].nan_to_num(-math.inf, neginf=-math.inf).max())) < least:
                    least, low, high = best, float(state[sound].min()), float(state[sound].max())
                    self.collapse = (
                        f"Every particle had zero weight at {when}: {name} was observed as {float(y):.4g}, "
                        f"but predicted between {low:.4g} and {high:.4g}. Check that value and its units, "
                        "or allow a larger error or more particles."
                    )
        if collapsed and self.collapse is None:
            self.collapse = (
                f"Every particle had zero weight at {when}, because every member's solve had failed."
            )
