"""The Gaussian filter on a system's own back end, as a likelihood's terms or as guides."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.abilities import Focus
from torchbgc.likelihoods.cost import Costs
from torchbgc.likelihoods.guide.eager import EagerSweeps
from torchbgc.likelihoods.guide.fused import FusedSweeps
from torchbgc.likelihoods.guide.leaving_out import LeavingOut
from torchbgc.likelihoods.guide.sites import gaussian_in
from torchbgc.likelihoods.guide.sketch import Sketch, Stances, points_about, stance_sizes
from torchbgc.likelihoods.guide.store import Store
from torchbgc.likelihoods.guide.sweeps import GUIDE, NOTHING, STANCES, Order, Sweeps
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.base import System
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.steering import GuideLayout, Steered
from torchbgc.systems.box.system import BoxSystem, as_box

#: A guide has broken down if its numbers are not finite, or so large that a particle's arithmetic would not be.
_LARGEST = 1e25
#: A Gaussian guide has thinner tails than the truth, so the particles that it wrongly scorns or drags come back
#: with huge weights. Its twists are flattened to this power, and its pulls fade beyond so many of their SDs.
#: Both were tuned on twins of `npzd` and on `npz` in the Red Sea.
_LEAST_POWER, _LONGEST_PULL = 0.55, 2.2
#: Half of that is done where the blur is this large. None is where the model is linear, so that it is then
#: exact.
_HALFWAY_BLUR = 3.0
#: A blur below this is rounding, or too small to matter.
_NO_BLUR = 0.01
#: Enough to follow a change of one SD in the parameters, and too few to wander off to other paths.
_PASSES_FOR_A_SLOPE = 4


class Care(NamedTuple):
    """How much work goes into a guide. Its fields are as in `Order`."""

    passes: int
    pushing: bool
    is_warm: bool = False


#: Unless a sampler chooses, and for a sketch. The guides of the built-in models have settled by then.
USUAL_CARE = Care(passes=12, pushing=True)


def smooth_box(system: System, user: str) -> BoxSystem:
    box = as_box(system, user)
    if not system.continuous:
        raise InputError(f"{user} cannot follow the discrete states of {system.name}. Use the particle filter.")
    return box


class Approximation:
    """It keeps its kernels, so the likelihoods of one system share one."""

    def __init__(self, propagator: Propagator) -> None:
        self.propagator = propagator
        timeline = propagator.timeline
        target = propagator.target
        self.layout = GuideLayout(propagator.equations, timeline)
        self._sketched: tuple[Focus | None, Sketch | None] = None, None
        costs = Costs(propagator)
        self.operations_for_a_pass = costs.gaussian_pass(self.layout)
        self.operations_for_pushes = costs.pushes(self.layout)
        self.operations_for_a_particle = costs.guided_particle(self.layout)

        store = Store(self.layout, len(timeline.observations), keeps=1)
        cells = store.cells(self.layout.segments, len(timeline.stops))
        # Otherwise each set has a store.
        is_by_thread = target.backend == "fused" and not target.uses_triton
        self._bytes_for_sweeps = torch.float64.itemsize * (len(timeline.stops) + (0 if is_by_thread else cells))
        numbers = self.layout.size + self.layout.segments * stance_sizes(self.layout)[0]
        self.bytes_for_a_guide = self._bytes_for_sweeps + numbers * target.dtype.itemsize

    @property
    def guides_at_once(self) -> int:
        return self.propagator.target.sets_at_once(self.bytes_for_a_guide)

    @cached_property
    def steered(self) -> Propagator:
        """The propagator that follows a guide."""
        plain = self.propagator
        steered = type(plain)(Steered(plain.equations, self.layout), plain.timeline, plain.solver, plain.target)
        steered.compiled = plain.compiled.setdefault("steered", {})
        return steered

    @cached_property
    def _sweeps(self) -> FusedSweeps | EagerSweeps:
        return self._of_the_kind(Sweeps)

    def _of_the_kind(self, kind: type[Sweeps]) -> FusedSweeps | EagerSweeps:
        if isinstance(self.propagator, FusedPropagator):
            return FusedSweeps(self.propagator, self.layout, kind)
        return EagerSweeps(self.propagator, self.layout, kind)

    def increments(self, parameters: Tensor) -> Tensor:
        """[sets, rows]: each row's log density, given the rows before it."""
        return self._reports(self._sweeps, parameters, passes=1)

    def given_the_others(self, parameters: Tensor) -> Tensor:
        """[sets, rows, variables]: each value's log density, given all the rest. Empty entries are junk."""
        rows, columns = self.propagator.timeline.kinds.shape
        reports = self._reports(self._of_the_kind(LeavingOut), parameters, passes=2)
        return reports[:, rows:].unflatten(1, (rows, columns))

    def is_exact(self, parameters: Tensor) -> bool:
        """Whether the errors are Gaussian, and as far as the data can tell the steps are linear."""
        equations, coordinates = self.propagator.equations, self.layout.coordinates
        for name, series in self.propagator.timeline.observations.items():
            if len(series.times):
                state = equations.states.index(equations.observed_state[name])
                logarithmic = coordinates.logarithmic[coordinates.places.index(state)]
                if series.censored.any() or not gaussian_in(equations.observations[name], name, logarithmic):
                    return False
        order = Order(passes=2, pushing=False, wanted=NOTHING)
        return bool((self._of_the_kind(LeavingOut)(parameters, order).blur.cpu() < _NO_BLUR).all())

    def _reports(self, sweeps: FusedSweeps | EagerSweeps, parameters: Tensor, passes: int) -> Tensor:
        order = Order(passes, pushing=False, wanted=NOTHING)
        batches = parameters.split(self.propagator.target.sets_at_once(self._bytes_for_sweeps))
        return torch.cat([sweeps(batch, order).increments.T.cpu() for batch in batches])

    def guides(self, parameters: Tensor, care: Care, stances: Stances | None = None) -> tuple[Tensor, Tensor]:
        """The guide of each set, and on the device, and whether it broke down. Then it is a blind one."""
        _, blur, guides = self._sweeps(
            parameters, Order(care.passes, care.pushing, GUIDE, stances is not None), stances
        )
        doubt = blur.clamp_min(0) / (blur + _HALFWAY_BLUR)
        guides[:, self.layout.POWER] = 1 - (1 - _LEAST_POWER) * doubt
        guides[:, self.layout.WARINESS] = doubt / _LONGEST_PULL**2
        broken = ~(guides.sum(1).abs() < _LARGEST).cpu()
        if broken.any():
            guides[broken] = self.layout.blind(guides)
        return guides, broken

    def sketch(self, focus: Focus, space: ParameterSpace) -> Sketch | None:
        """The latest one is kept."""
        if self._sketched[0] is not focus:
            self._sketched = focus, self._new_sketch(focus, space)
        return self._sketched[1]

    def _new_sketch(self, focus: Focus, space: ParameterSpace) -> Sketch | None:
        """There is none if the passes break down at the mean. The other points start from its paths."""
        parameters = space.parameters_at(points_about(focus))
        at_the_mean = self._sweeps(
            parameters[:1], Order(USUAL_CARE.passes, USUAL_CARE.pushing, STANCES)
        ).exported
        if not at_the_mean.numel() or not at_the_mean.isfinite().all():
            return None
        starts = Stances.of(at_the_mean, self.layout).repeated(len(parameters))
        order = Order(_PASSES_FOR_A_SLOPE, USUAL_CARE.pushing, STANCES, is_warm=True)
        return Sketch.through(focus, Stances.of(self._sweeps(parameters, order, starts).exported, self.layout))
