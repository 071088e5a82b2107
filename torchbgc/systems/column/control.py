"""Choose each parameter set's steps a day, by doubling them until two whole runs agree.

The count depends on that set alone, and holds for all of its days and trajectories. So a solution is an
ordinary run at a fixed step, which can be repeated a day at a time, and has exact derivatives.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import warn
from torchbgc.results.findings import Findings
from torchbgc.systems.column.accuracy import Errors, Tolerance
from torchbgc.systems.column.checking import Checks
from torchbgc.systems.column.derivatives import Taken, Tensors, differentiable
from torchbgc.systems.column.sampling import BottleSampler
from torchbgc.systems.column.solver import COPIES_OF_A_DAY, ColumnSolver, Solution

#: Sets are refined in groups whose profiles take about this many bytes.
_BYTES_AT_ONCE = 2**26
#: The choices of this many sets are remembered, which serves their derivatives and their later days.
_REMEMBERED = 100_000
#: Values that are not finite even with this many steps are the rates' fault, and not the step's.
_STEPS_TO_BE_FINITE = 256
#: Whatever the back end's limit, the fewest steps may be multiplied by this.
_LEAST_REFINEMENT = 4


class Choice(NamedTuple):
    """One set's steps a day, and what is wrong with its solution, in words, if anything is."""

    steps: int
    #: The estimated error, as a share of what the tolerance allows.
    error: float
    fault: str | None = None


class _Asked(NamedTuple):
    """A run of a single set. A descent asks for each twice: alone, and then with its Jacobian."""

    key: bytes
    days: list[int]
    steps: int


class StepControl:
    """The fields are checked on the `checked` days, and so are any bottles, whose days must be among them."""

    def __init__(
        self,
        solver: ColumnSolver,
        tolerance: Tolerance,
        checked: Sequence[int],
        sampler: BottleSampler | None,
        fewest_steps: int,
        most_steps: int,
    ) -> None:
        self.solver = solver
        self.tolerance = tolerance
        self.checked = list(checked)
        self.sampler = sampler
        self.fewest_steps = fewest_steps
        self.most_steps = max(most_steps, _LEAST_REFINEMENT * fewest_steps)
        self._checks = Checks(solver, tolerance, self.checked, sampler)
        self._known: dict[bytes, Choice] = {}
        self._latest: tuple[_Asked, Tensor] | None = None

    def choices(self, table: Tensor) -> list[Choice]:
        """For each set of a plain table."""
        return self._solve(table.detach(), [])[1]

    def run(self, table: Tensor, days: Sequence[int], steps: int | None = None, warns: bool = False) -> Tensor:
        """The profiles on these days, some of the checked ones. Any derivative passes through it.

        Given `steps` are taken unchecked. Otherwise it `warns`, if asked, of solutions that are not accurate.
        """
        job = partial(self._job, days, steps, warns)
        return differentiable(job, table, self.solver.start(table))[0]

    def run_from(self, table: Tensor, start: Tensor) -> tuple[Tensor, list[Choice]]:
        """The profiles on the checked days, from a start that is not the model's own. No choice is kept."""
        return self._solve_distinct(table, start, self.checked, [None] * len(table))

    def day(self, table: Tensor, profiles: Tensor, day: int) -> Tensor:
        """From the profiles before one day to those after it, with the steps of the whole run."""
        choices = self.choices(table)
        _warn_of(choices)
        after = torch.empty_like(profiles)
        for steps, sets in _by_steps(choices).items():
            span = self.solver.span([day], steps)._replace(days=range(day, day + 1))
            after[sets] = self.solver.solve(span, table[sets].detach(), profiles[sets].detach()).profiles[:, 0]
        return after

    def _job(
        self, days: Sequence[int], steps: int | None, warns: bool, taken: Taken, tensors: Tensors
    ) -> Tensors:
        solver = self.solver
        table = tensors[0]
        if not taken:
            profiles, choices = self._solve(table, days, steps)
            if warns:
                _warn_of(choices)
            return (profiles,)
        groups = {steps: []} if steps else _by_steps(self.choices(table))
        if len(groups) == 1:
            return solver.derivative(solver.span(days, *groups), taken, tensors)
        parts = [
            solver.derivative(solver.span(days, count), taken, tuple(x[sets] for x in tensors))
            for count, sets in groups.items()
        ]
        order = torch.tensor([n for sets in groups.values() for n in sets]).argsort().tolist()
        return tuple(torch.cat(pieces)[order] for pieces in zip(*parts, strict=True))

    def _solve(
        self, table: Tensor, days: Sequence[int], steps: int | None = None
    ) -> tuple[Tensor, list[Choice]]:
        """Equal sets, as in the columns of a Jacobian, are solved once."""
        keys = [row.tobytes() for row in table.numpy()]
        distinct = {key: n for n, key in enumerate(keys)}
        known = [Choice(steps, 0.0) if steps else self._known.get(key) for key in distinct]
        latest = self._latest
        if len(known) == 1 and known[0] and latest and latest[0] == (keys[0], list(days), known[0].steps):
            profiles, choices = latest[1], [known[0]]
        else:
            once = table[list(distinct.values())]
            profiles, choices = self._solve_distinct(once, self.solver.start(once), days, known)
        if len(known) == 1 and days:
            self._latest = _Asked(keys[0], list(days), choices[0].steps), profiles
        if None in known:
            if len(self._known) > _REMEMBERED:
                self._known = {}
            self._known.update(zip(distinct, choices, strict=True))
        if len(distinct) == len(keys):
            return profiles, choices
        places = {key: place for place, key in enumerate(distinct)}
        self.solver.require_room(len(keys), profiles[0])
        return profiles[[places[key] for key in keys]], [choices[places[key]] for key in keys]

    def _solve_distinct(
        self, table: Tensor, start: Tensor, days: Sequence[int], known: Sequence[Choice | None]
    ) -> tuple[Tensor, list[Choice]]:
        solver = self.solver
        choices = {n: choice for n, choice in enumerate(known) if choice}
        solver.require_room(COPIES_OF_A_DAY * len(days), start)
        profiles = start.new_empty(len(table), len(days), *start.shape[1:])
        for steps, sets in _by_steps(known if days else []).items():
            profiles[sets] = solver.solve(solver.span(days, steps), table[sets], start[sets]).profiles

        new = [n for n in range(len(table)) if n not in choices]
        wanted = slice(None) if list(days) == self.checked else np.searchsorted(self.checked, days).tolist()
        at_once = max(1, _BYTES_AT_ONCE // (len(self.checked) * start.shape[1:].numel() * start.itemsize))
        for begin in range(0, len(new), at_once):
            sets = new[begin : begin + at_once]
            for n, choice, found in self._refine(table[sets], start[sets]):
                choices[sets[n]] = choice
                profiles[sets[n]] = found[wanted]
        return profiles, [choices[n] for n in range(len(table))]

    def _refine(self, table: Tensor, start: Tensor) -> Iterator[tuple[int, Choice, Tensor]]:
        """Each set's number, choice and profiles, as soon as it is settled."""
        solver = self.solver
        sets = list(range(len(table)))
        steps = self.fewest_steps * (2 if self.fewest_steps % 2 else 1)
        coarse = solver.solve(solver.span(self.checked, steps // 2), table, start)
        while True:
            fine = solver.solve(solver.span(self.checked, steps), table[sets], start[sets])
            choices = self._judge(table[sets], coarse, fine, steps)
            going_on = []
            for n, choice in enumerate(choices):
                if choice is None:
                    going_on.append(n)
                else:
                    yield sets[n], choice, fine.profiles[n]
            if not going_on:
                return
            coarse = fine if len(going_on) == len(sets) else Solution(*(part[going_on] for part in fine))
            sets = [sets[n] for n in going_on]
            steps *= 2

    def _judge(self, table: Tensor, coarse: Solution, fine: Solution, steps: int) -> list[Choice | None]:
        """None stands for a set that should try more steps."""
        rises = (self.solver.speeds(table) < 0).any(1).tolist()
        is_last = 2 * steps > self.most_steps
        should_be_finite = is_last or steps >= _STEPS_TO_BE_FINITE
        may_all_go_on = not should_be_finite and not any(rises)
        errors = Errors(*table.new_zeros(2, len(table)))
        for of_a_check in self._checks.errors(table, coarse, fine):
            errors = errors.or_worse(of_a_check)
            if may_all_go_on and (errors.worst > 1).all():
                return [None] * len(table)
        finite = self._checks.are_finite(table, fine) if should_be_finite else [True] * len(table)
        choices: list[Choice | None] = []
        for n, (difference, doubt) in enumerate(torch.stack(errors, 1).tolist()):
            error = max(difference, doubt)
            if rises[n]:
                fault = "A sinking speed is negative, and the column cannot carry a tracer upward."
            elif error <= 1:
                fault = None
            elif not finite[n]:
                fault = "The rates gave values that are not finite."
            elif is_last:
                fault = self._inaccurate(steps, difference, doubt)
            else:
                choices.append(None)
                continue
            choices.append(Choice(steps, error, fault))
        return choices

    def _inaccurate(self, steps: int, difference: float, doubt: float) -> str:
        if doubt > max(difference, 1):
            cause = "a rate jumps, or would overdraw a tracer and so has slowed its cell"
            advice = "Let each loss vanish smoothly with its tracer, or declare it with positive=False"
        else:
            cause = f"it differs from one with half as many by {difference:.2g} times the tolerance"
            advice = "Loosen --rtol, or shorten the run if the model is chaotic"
        return (
            f"The column's solution is not accurate at {steps} steps a day: {cause}. {advice}. "
            f"For more steps, give --option steps_per_day={steps}."
        )


def faults(choices: Sequence[Choice]) -> list[str]:
    """What is wrong with the worst of these sets, if anything is wrong with any."""
    failed = [n for n, choice in enumerate(choices) if choice.fault]
    if not failed:
        return []
    worst = max(failed, key=lambda n: choices[n].error)
    count = (
        f" The solver failed for {len(failed)} of {len(choices)} parameter sets, and worst for number {worst}."
    )
    return [f"{choices[worst].fault}{count if len(choices) > 1 else ''}"]


def accuracy_of(choices: Sequence[Choice]) -> Findings:
    """The check of these sets' solutions, and the most steps that any took."""
    facts = {"steps_per_day": max(choice.steps for choice in choices)}
    return Findings(facts=facts, problems=faults(choices), checks=["solver"])


def _warn_of(choices: Sequence[Choice]) -> None:
    for fault in faults(choices):
        warn(fault)


def _by_steps(choices: Sequence[Choice | None]) -> dict[int, list[int]]:
    """The numbers of the sets that take each count of steps."""
    groups: dict[int, list[int]] = {}
    for n, choice in enumerate(choices):
        if choice is not None:
            groups.setdefault(choice.steps, []).append(n)
    return groups
