"""Integrate an interval with torchdiffeq, which takes one step size for a whole batch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.solvers.interval import Interval
from torchbgc.solvers.settings import Solver
from torchbgc.solvers.stepping import longest_step

#: torchdiffeq needs an absolute tolerance. Unasked, a state's is rtol times this share of its size
#: at the start.
_SHARE_OF_SIZE = 1e-3
#: Its estimates see about this share of the error at a threshold or a kink, so rtol is cut by as much.
_ACROSS_SWITCHES = 1e-2
#: Rounding leaves two of its solves about this many last places apart.
_LAST_PLACES = 16
#: A fixed step this fine takes a second for each interval, so a member that needs a finer one has failed.
_MOST_FIXED_STEPS = 4096


def integrate(interval: Interval, solver: Solver, y: list[Tensor]) -> list[Tensor]:
    """A member that has failed, or that fails here, ends as NaN and leaves the others alone."""
    shape = y[0].shape

    def flat(values: list[Tensor]) -> list[Tensor]:
        return [value.expand(shape).flatten() for value in values]

    by_member = replace(
        interval,
        x=flat(list(interval.x)),
        p=flat(list(interval.p)),
        held=[value.reshape(-1) for value in interval.held],
        begins=interval.begins.reshape(1),
        ends=interval.ends.reshape(1),
        duration=interval.duration.flatten()[0],
    )
    start = torch.stack(flat(y))
    sound = (start + _slopes(by_member, torch.zeros_like(by_member.duration), start)).isfinite().all(0)
    end = torch.full_like(start, math.nan)
    pending = [sound.nonzero()[:, 0]] if sound.any() else []
    while pending:
        members = pending.pop()
        some = replace(by_member, x=[x[members] for x in by_member.x], p=[p[members] for p in by_member.p])
        solved = _together(some, solver, start[:, members])
        if solved is not None:
            end[:, members] = solved
        elif len(members) > 1:
            pending += members.tensor_split(2)
    return list(end.unflatten(1, shape))


def _slopes(interval: Interval, elapsed: Tensor, y: Tensor) -> Tensor:
    return torch.stack([rate.expand(y.shape[1:]) for rate in interval.rates(list(y), elapsed)])


def _together(interval: Interval, solver: Solver, start: Tensor) -> Tensor | None:
    """The states [states, members] at the interval's end, or None if some member cannot get there."""
    from torchdiffeq import odeint

    method = solver.method.removeprefix("torchdiffeq:")
    equations = interval.equations
    times = torch.stack([torch.zeros_like(interval.duration), interval.duration])
    longest = longest_step(equations.model.step, solver.rtol, equations.timed)
    if equations.switching and method != "rk4":
        solver = replace(solver, rtol=solver.rtol * _ACROSS_SWITCHES)
    solver = solver.in_precision(torch.finfo(start.dtype), _LAST_PLACES)
    atol = _absolute_tolerance(interval, solver, start)

    def solve(**options: object) -> Tensor:
        def slopes(elapsed: Tensor, y: Tensor) -> Tensor:
            return _slopes(interval, elapsed, y)

        return odeint(slopes, start, times, method=method, rtol=solver.rtol, atol=atol, options=options)[-1]

    if method != "rk4":
        try:
            return solve(
                norm=lambda error: error[equations.controlled].abs().max().nan_to_num(math.inf),
                max_step=longest,
                step_t=times[1:],
                max_num_steps=solver.max_attempts,
            )
        except AssertionError:  # how torchdiffeq says that the step has underflowed, or a state is infinite
            return None

    # This method has no estimate of its own, so its step is halved until the answer stands still.
    steps = math.ceil(float(interval.duration) / longest)
    coarse = torch.full_like(start, math.nan)
    most = max(_MOST_FIXED_STEPS, 2 * steps)  # it takes two solves to judge one
    while steps <= most:
        grid = torch.linspace(0, 1, steps + 1).to(times) * interval.duration
        fine = solve(grid_constructor=lambda *_, grid=grid: grid)
        settled = (abs(fine - coarse) <= atol + solver.rtol * abs(fine))[equations.controlled].all(0)
        if settled.all():
            return fine
        coarse = fine
        steps *= 2
    return torch.where(settled, coarse, math.nan)


def _absolute_tolerance(interval: Interval, solver: Solver, start: Tensor) -> Tensor:
    """As [states, members]. A state at 0 goes by how far it is about to move, or else by the smallest other."""
    if solver.atol > NEGLIGIBLE:
        return torch.full_like(start, solver.atol)
    start = start.detach()
    motion = abs(_slopes(interval, torch.zeros_like(interval.duration), start).detach()) * interval.duration
    size = torch.where(start != 0, abs(start), motion)
    smallest = torch.where(size > 0, size, math.inf).amin(0).nan_to_num(posinf=1.0)
    return solver.atol + _SHARE_OF_SIZE * solver.rtol * torch.where(size > 0, size, smallest)
