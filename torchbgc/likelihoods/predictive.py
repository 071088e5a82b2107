"""What the filter expected of each observation, before it saw it."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.devices import bringing_constants
from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.modelling.observation import Prediction
from torchbgc.systems.box.propagator import Ensemble, Propagator


class OneStepAhead:
    """Watches the pass of one set."""

    def __init__(self, propagator: Propagator) -> None:
        self.propagator = propagator
        #: [rows, variables]: the predicted probability of a value at or below the observed one, where an
        #: equal count weighs a half. It stays NaN for an observation with no `log_cdf`.
        self.probabilities = np.full(propagator.timeline.values.shape, np.nan)
        #: Why the weights first all vanished, if they did.
        self.collapse: str | None = None

    def __call__(self, row: int, ensemble: Ensemble, log_weights: Tensor) -> None:
        """The ensemble has been weighed by this row. `log_weights` are those from before it."""
        with bringing_constants(self.propagator.target.device):
            self._watch(row, ensemble, log_weights)

    def _watch(self, row: int, ensemble: Ensemble, log_weights: Tensor) -> None:
        sound = ensemble.failures == 0
        weights = torch.where(sound, log_weights, -math.inf).softmax(1)
        predictions = self._predictions(row, ensemble)
        for column, prediction in predictions.items():
            if prediction.observation.has_cdf:
                y = self.propagator.values[row, column]
                below = prediction.log_cdf(y).exp()
                if prediction.observation.is_count:
                    below = below - prediction.log_prob(y).exp() / 2
                self.probabilities[row, column] = float((weights * below).nansum())
        if self.collapse is None and not (ensemble.log_weights > -math.inf).any():
            self.collapse = self._explain(row, predictions, sound)

    def _predictions(self, row: int, ensemble: Ensemble) -> dict[int, Prediction]:
        """For each column that has a value in this row."""
        equations = self.propagator.equations
        x = list(ensemble.states)
        p = list(ensemble.parameters.T.unsqueeze(-1))
        names = list(equations.observations)
        columns = np.flatnonzero(self.propagator.timeline.kinds[row]).tolist()
        details = self.propagator.details[row]
        return {column: equations.predict(names[column], x, p, list(details[column])) for column in columns}

    def _explain(self, row: int, predictions: dict[int, Prediction], sound: Tensor) -> str:
        """Blame the variable that even the best particle fits worst."""
        timeline = self.propagator.timeline
        values = self.propagator.values[row]
        opening = f"Every particle had zero weight at {timeline.describe(timeline.row_times[row])}"
        if not sound.any():
            return f"{opening}, because every member's solve had failed."

        def best_fit(column: int) -> float:
            terms = predictions[column].log_term(values[column], int(timeline.kinds[row, column]))
            return float(impossible_if_nan(terms[sound]).max())

        worst = min(predictions, key=best_fit)
        name = list(self.propagator.equations.observations)[worst]
        predicted = predictions[worst].state[sound]
        return (
            f"{opening}: {name} was observed as {float(values[worst]):.4g}, but predicted between "
            f"{float(predicted.min()):.4g} and {float(predicted.max()):.4g}. Check that value and its units, "
            "or allow a larger error or more particles."
        )
