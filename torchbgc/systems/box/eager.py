"""The `torch` back end: eager tensors on any device. It is the reference for the fused kernels."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbgc.kernels.devices import bringing_constants
from torchbgc.kernels.philox import CounterNoise, Stream
from torchbgc.kernels.target import Target
from torchbgc.modelling.checks import WRITTEN_BY_USERS, probe_value
from torchbgc.modelling.equations import CLOCK, Equations
from torchbgc.modelling.locating import blaming
from torchbgc.modelling.noise import CountedNoise
from torchbgc.modelling.values import Row
from torchbgc.solvers import odeint
from torchbgc.solvers.interval import Interval, in_precision_of
from torchbgc.solvers.settings import TORCHDIFFEQ, Solver
from torchbgc.solvers.stepping import Stepper, is_sound
from torchbgc.systems.box.propagator import Ensemble, Propagator, Recording
from torchbgc.systems.box.steering import Dice, Reader, Steered
from torchbgc.systems.box.timeline import CLOSES, MISSING, OPENS, Timeline


class EagerPropagator(Propagator):
    def __init__(self, equations: Equations, timeline: Timeline, solver: Solver, target: Target) -> None:
        super().__init__(equations, timeline, solver, target)
        if not _takes_a_finer_clock(equations):
            self.grid = target.tensor(timeline.grid)
            self.times = target.tensor(timeline.times)

    def advance(
        self,
        ensemble: Ensemble,
        begin: int,
        end: int,
        row: int = -1,
        record: Recording | None = None,
    ) -> None:
        slots = record.slots.tolist() if record else []
        for segment in range(begin, end):
            self._with_noise(ensemble, segment)
            if record and slots[segment] >= 0:
                record.out[slots[segment]] = ensemble.states.flatten(1)
        if row >= 0:
            with self._running_the_model():
                self._weigh(ensemble, row)

    @contextmanager
    def _running_the_model(self) -> Iterator[None]:
        with bringing_constants(self.target.device), blaming(*WRITTEN_BY_USERS):
            yield

    def cross(self, ensemble: Ensemble, segment: int, dice: Dice) -> None:
        """Run one segment on this noise."""
        with self._running_the_model():
            x = self._segment(ensemble, segment, dice)
        self._settle(ensemble, x, segment)

    def _with_noise(self, ensemble: Ensemble, segment: int) -> None:
        """Run a segment on the particles' own noise, which a guide may shift."""
        key = list(ensemble.keys.T.unsqueeze(-1))
        places = torch.arange(ensemble.states.shape[2], device=ensemble.states.device)
        particle = ensemble.first_numbers_at(segment)[:, None] + places

        def blind(stream: Stream) -> CounterNoise:
            step = segment if stream == Stream.GUIDED else int(self.timeline.steps[segment])
            return CounterNoise(key, particle, step, stream, ensemble.states.dtype)

        if not isinstance(self.equations, Steered):
            return self.cross(ensemble, segment, blind)
        before = list(ensemble.states) if segment else None
        guided, log_ratio = self.equations.steer(_reader(ensemble.guide), segment, before, blind)
        layout = self.equations.layout
        draws = layout.later_draws if segment else layout.first_draws
        with self._running_the_model():
            x = self._segment(ensemble, segment, draws.dice(guided, blind))
        self._settle(ensemble, [*x[:-1], x[-1] + log_ratio], segment)

    def _spread(self, values: Row, like: Tensor) -> list[Tensor]:
        """One value for each member, also where the equations gave one number for all."""
        return [in_precision_of(like, value).expand_as(like) for value in values]

    def _segment(self, ensemble: Ensemble, segment: int, noise: Dice) -> list[Tensor]:
        equations = self.equations
        p = _parameters(ensemble)
        timeline = self.timeline
        like = ensemble.states[0]
        step = int(timeline.steps[segment])
        flags = timeline.flags[segment]
        # A time has dimensions, since only then does torch keep its float64 beside a float32.
        held = [*self.forcing[segment], self.grid[step].view(1, 1)]
        begins = self.times[segment - 1].view(1, 1)
        ends = self.times[segment].view(1, 1)
        f = [*held, ends]

        if segment == 0:
            return self._spread(equations.initial(p, f, noise(Stream.INITIAL)), like)
        x = list(ensemble.states)
        if flags & OPENS:
            x = self._spread(equations.before_step(x, p, [*held, begins], noise(Stream.BEFORE_STEP)), like)
        if equations.integrated:
            duration = torch.full_like(like, timeline.durations[segment])
            interval = Interval(equations, x, p, held, begins, ends, duration)
            x = interval.states(self._integrate(interval, segment, alive=ensemble.failures == 0))
        if flags & CLOSES:
            x = self._spread(equations.after_step(x, p, f, noise(Stream.AFTER_STEP)), like)
        return self._spread(equations.diagnose(x, p, f), like)

    def _integrate(self, interval: Interval, segment: int, alive: Tensor) -> list[Tensor]:
        y = [interval.x[n] for n in self.equations.integrated]
        if self.solver.method in TORCHDIFFEQ:
            return odeint.integrate(interval, self.solver, y)
        stepper = Stepper(interval, self.solver)
        at = stepper.start(y, alive)
        for count in itertools.count(1):
            tried = stepper.attempt(at, segment + count)
            if not stepper.unsettled(tried).any():
                break
            errors = tree_map_only(Tensor, Tensor.detach, tried.errors)  # a gradient takes the steps as given
            tried = tried._replace(errors=errors)
            out_of_attempts = count >= self.solver.max_attempts
            if stepper.cornered(tried, out_of_attempts).any():
                at = stepper.steer(tried, *stepper.rescue(tried, out_of_attempts))
            else:
                at = stepper.steer(tried, *tried.outcome())
        return tried.outcome()[0]

    def _settle(self, ensemble: Ensemble, x: list[Tensor], segment: int) -> None:
        """Mark the members that have just failed, by their first unsound state."""
        unsound = ~torch.stack([is_sound(*pair) for pair in zip(x, self.equations.positive, strict=True)])
        code = (1 + segment * len(x) + unsound.int().argmax(0)).int()
        ensemble.failures = torch.where(unsound.any(0) & (ensemble.failures == 0), code, ensemble.failures)
        ensemble.states = torch.where(ensemble.failures == 0, torch.stack(x), math.nan)

    def _weigh(self, ensemble: Ensemble, row: int) -> None:
        p = _parameters(ensemble)
        total = ensemble.log_weights
        for column, name in enumerate(self.equations.observations):
            kind = self.timeline.kinds[row, column]
            if kind != MISSING:
                prediction = self.equations.predict(
                    name, list(ensemble.states), p, list(self.details[row, column])
                )
                y = self.values[row, column]
                total = total + prediction.log_term(y, int(kind))
        if isinstance(self.equations, Steered):
            x = list(ensemble.states)
            twist = self.equations.twist(_reader(ensemble.guide), row, len(self.times), x)
            total = total + (x[-1] + twist)
            ensemble.states = torch.stack([*x[:-1], -twist])
        ensemble.log_weights = torch.where((total < math.inf) & (ensemble.failures == 0), total, -math.inf)


def _parameters(ensemble: Ensemble) -> list[Tensor]:
    return list(ensemble.parameters.T.unsqueeze(-1))


def _reader(guide: Tensor) -> Reader:
    return lambda start: lambda place: guide[:, start + place, None]


def _takes_a_finer_clock(equations: Equations) -> bool:
    """Whether the times can be in float64 beside float32 states. A matrix product, for one, refuses that."""
    single = probe_value().float()
    x = [single] * len(equations.states)
    p = [single] * len(equations.parameters)
    f = [single] * len(equations.model.forcing) + [probe_value()] * len(CLOCK)
    try:
        equations.run_each_method(x, p, f, CountedNoise(single))
    except RuntimeError:
        return False
    return True
