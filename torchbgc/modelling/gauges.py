"""Hidden states that hold what is observed, where that is an output, or a mean or a total over a window.

Every filter then sees an ordinary observation of an ordinary state. A variable has a running sum for each of
its windows that can be open at once. The timeline works those by two forcings: one says how much of a sum the
gauge shows at the end of a segment, and the other whether the sum is kept for the next.
"""

from collections.abc import Mapping

import torch

from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.values import Changes, OverlaidValues, Values


def gauge_of(name: str) -> str:
    return f"{name}, as observed"


def sum_of(name: str, number: int) -> str:
    return f"{name}, running sum {number}"


def shown_of(running_sum: str) -> str:
    return f"{running_sum}, shown"


def kept_of(running_sum: str) -> str:
    return f"{running_sum}, kept"


class Gauged(Model):
    def __init__(self, model: Model, gauged: Mapping[str, State], sums: Mapping[str, int]) -> None:
        """`gauged` has the variables that need a gauge, and `sums` the count of running sums for some."""
        self._model = model
        self._sums = {name: [sum_of(name, n) for n in range(sums.get(name, 0))] for name in gauged}
        self._outputs = gauged.keys() & model.output_info.keys()
        for name, value in vars(model).items():
            if name not in vars(Gauged):
                vars(self).setdefault(name, value)

        states: dict[str, State] = {}
        forcing: dict[str, Forcing] = {}
        for name, declared in gauged.items():
            states |= dict.fromkeys([gauge_of(name), *self._sums[name]], State(positive=declared.positive))
            forcing |= {switch(one): Forcing() for one in self._sums[name] for switch in (shown_of, kept_of)}
        self.states = {**model.states, **states}
        self.forcing = {**model.forcing, **forcing}

    def initial(self, v: Values, noise: Noise) -> Changes:
        return {**self._model.initial(v, noise), **{one: 0.0 for sums in self._sums.values() for one in sums}}

    def rates(self, v: Values) -> Changes:
        rates = dict(self._model.rates(v))
        if any(self._sums.values()):
            now = self._with_outputs(v, self._model.diagnose(v))
            rates |= {one: now[name] for name, sums in self._sums.items() for one in sums}
        return rates

    def diagnose(self, v: Values) -> Changes:
        changes = dict(self._model.diagnose(v))
        now = self._with_outputs(v, dict(changes))
        for name, sums in self._sums.items():
            shown = now[name]  # also between windows, where any ordinary number will do
            for one in sums:
                shown = torch.where(v[shown_of(one)] > 0, v[shown_of(one)] * v[one], shown)
                changes[one] = v[kept_of(one)] * v[one]
            changes[gauge_of(name)] = shown
        return changes

    def _with_outputs(self, v: Values, diagnosed: Changes) -> Values:
        v = OverlaidValues(v, diagnosed)
        outputs = self._model.outputs(v) if self._outputs else {}
        return OverlaidValues(v, {name: outputs[name] for name in self._outputs})
