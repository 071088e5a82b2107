"""The `torch` back end: eager tensors on any device. It is the reference for the fused kernels."""

import math

import torch
from torch import Tensor

from torchbgc.kernels.philox import CounterNoise, Stream
from torchbgc.modelling.values import Row
from torchbgc.solvers.stepping import TORCHDIFFEQ, Rates, attempt, control, integrated_rates, is_sound
from torchbgc.systems.box.propagator import Ensemble, Propagator, Recording
from torchbgc.systems.box.timeline import CLOSES, MEASURED, MISSING, OPENS


class EagerPropagator(Propagator):
    def advance(
        self,
        ensemble: Ensemble,
        begin: int,
        end: int,
        row: int = -1,
        record: Recording | None = None,
    ) -> None:
        p = list(ensemble.parameters.T.unsqueeze(-1))
        slots = record.slots.tolist() if record else []
        for segment in range(begin, end):
            x = self._segment(ensemble, p, segment)
            self._settle(ensemble, x, segment)
            if record and slots[segment] >= 0:
                record.out[slots[segment]] = ensemble.states.flatten(1)
        if row >= 0:
            self._weigh(ensemble, p, row)

    def _spread(self, values: Row, like: Tensor) -> list[Tensor]:
        """One value for each member, also where the equations gave one number for all."""
        return [torch.as_tensor(value, device=like.device).to(like.dtype).expand_as(like) for value in values]

    def _segment(self, ensemble: Ensemble, p: Row, segment: int) -> list[Tensor]:
        equations = self.equations
        timeline = self.timeline
        like = ensemble.states[0]
        step = int(timeline.steps[segment])
        flags = timeline.flags[segment]
        f = list(self.forcing[step])
        key = list(ensemble.keys.T.unsqueeze(-1))
        particle = torch.arange(like.shape[1], device=like.device)

        def noise(stream: Stream) -> CounterNoise:
            return CounterNoise(key, particle, step, stream, like.dtype)

        if segment == 0:
            return self._spread(equations.initial(p, f, noise(Stream.INITIAL)), like)
        x = list(ensemble.states)
        if flags & OPENS:
            x = self._spread(equations.before_step(x, p, f, noise(Stream.BEFORE_STEP)), like)
        if equations.integrated:
            x = self._integrate(x, p, f, float(timeline.durations[segment]), ensemble.failures == 0)
        if flags & CLOSES:
            x = self._spread(equations.after_step(x, p, f, noise(Stream.AFTER_STEP)), like)
        return self._spread(equations.diagnose(x, p, f), like)

    def _integrate(self, x: list[Tensor], p: Row, f: Row, duration: float, alive: Tensor) -> list[Tensor]:
        y = [x[n] for n in self.equations.integrated]
        if self.solver.method in TORCHDIFFEQ:
            y = self._torchdiffeq(integrated_rates(self.equations, x, p, f), y, duration)
        else:
            y = self._adaptive(x, p, f, y, duration, alive)
        moved = dict(zip(self.equations.integrated, y, strict=True))
        return [moved.get(n, held) for n, held in enumerate(x)]

    def _adaptive(
        self, x: Row, p: Row, f: Row, y: list[Tensor], duration: float, alive: Tensor
    ) -> list[Tensor]:
        dt = h = torch.full_like(y[0], duration)
        elapsed = torch.where(alive, 0.0, dt)
        rates = integrated_rates(self.equations, x, p, f)
        for count in range(1, self.solver.max_attempts + 1):
            tried = attempt(self.equations, self.solver, rates, y, elapsed, h, dt)
            if not (tried.elapsed < dt).any():
                return tried.y
            steered = control(tried._replace(worst=tried.worst.detach()), dt, count >= self.solver.max_attempts)
            y = steered.y
            elapsed = steered.elapsed
            h = steered.h
        return y

    def _torchdiffeq(self, rates: Rates, y: list[Tensor], duration: float) -> list[Tensor]:
        """One step size for the whole ensemble, set by its worst member. Failed members stand still."""
        from torchdiffeq import odeint

        start = torch.stack(y)
        method = self.solver.method.removeprefix("torchdiffeq:")

        def slopes(point: Tensor) -> Tensor:
            return torch.stack(self._spread(rates(list(point)), y[0]))

        sound = (start + slopes(start)).isfinite().all(0)

        def derivative(_: Tensor, point: Tensor) -> Tensor:
            return torch.where(sound, slopes(point), 0.0)

        times = torch.tensor([0.0, duration], dtype=start.dtype, device=start.device)
        options = {} if method == "rk4" else {"norm": lambda error: error.abs().max()}
        tolerances = {"rtol": self.solver.rtol, "atol": self.solver.atol}
        end = odeint(
            derivative, torch.where(sound, start, 1.0), times, method=method, options=options, **tolerances
        )
        return list(torch.where(sound, end[-1], math.nan))

    def _settle(self, ensemble: Ensemble, x: list[Tensor], segment: int) -> None:
        """Mark the members that have just failed, by their first unsound state."""
        unsound = ~torch.stack([is_sound(*pair) for pair in zip(x, self.equations.positive, strict=True)])
        code = (1 + segment * len(x) + unsound.int().argmax(0)).int()
        ensemble.failures = torch.where(unsound.any(0) & (ensemble.failures == 0), code, ensemble.failures)
        ensemble.states = torch.where(ensemble.failures == 0, torch.stack(x), math.nan)

    def _weigh(self, ensemble: Ensemble, p: Row, row: int) -> None:
        total = ensemble.log_weights
        for column, name in enumerate(self.equations.observations):
            kind = self.timeline.kinds[row, column]
            if kind != MISSING:
                prediction = self.equations.predict(name, list(ensemble.states), p)
                y = self.values[row, column]
                total = total + (prediction.log_prob(y) if kind == MEASURED else prediction.log_cdf(y))
        ensemble.log_weights = torch.where((total < math.inf) & (ensemble.failures == 0), total, -math.inf)
