"""Bounded least squares from several starts, with standard errors from the Jacobian.

The starts descend on the likelihood's rough likeness. The best of them then descends twice on the likelihood
itself: a draft with the likeness's few solver steps, which goes most of the way, and a final descent with all.
Points lie in the unit box of `descent.py`.

A cost jumps a little wherever its solver changes the steps. So those two keep the steps of their starts. If the
final descent's end needs more, it begins again from there.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.abilities import SumOfSquares
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.combinations import combination_findings
from torchbgc.methods.descent import Descent, UnitBox, cost_at, holds_at_best, iterate, linearised
from torchbgc.methods.freeing import freeing_findings
from torchbgc.methods.gradients import warn_of_conditions
from torchbgc.results.groups import as_array

#: Unasked: enough starts to show a second minimum, and more evaluations than a descent that converges takes.
_RESTARTS, _EVALUATIONS = 4, 60
#: Starts within this share of the lowest cost count as having found the same minimum.
_SAME_COST = 0.02
#: An estimate this near a face is at its bound.
_AT_BOUND = 0.005
#: With a standard error above this, a 95% interval covers most of the box.
_UNIDENTIFIED = 0.2
#: Errors that cluster by event can be estimated from this many events, and this many for each parameter.
_FEWEST_EVENTS, _EVENTS_FOR_A_PARAMETER = 20, 2
#: A direction with this share of the information has no effect at all. Its variance then dwarfs the box.
_NO_INFORMATION, _HUGE_VARIANCE = 1e-12, 1e6
#: This many draws put the ends of a 95% interval within 0.06 standard errors.
_STORED_DRAWS = 2000


class LeastSquaresState(NamedTuple):
    starts: tuple[Descent, ...]
    final: Descent | None
    draft: Descent | None = None


class LeastSquares(Method[LeastSquaresState]):
    name = "least-squares"
    state_type = LeastSquaresState

    def __init__(self, likelihood: SumOfSquares, effort: Effort) -> None:
        self.likelihood = likelihood
        self.space = likelihood.system.space
        if len(likelihood.events) <= len(self.space):
            raise InputError(
                f"{len(likelihood.events)} values cannot determine {len(self.space)} parameters. "
                "Fix some with --set."
            )
        self.gradients = warn_of_conditions(likelihood)
        self.rough = likelihood.rough()
        self.box = UnitBox(self.space)
        self.restarts = effort.restarts or _RESTARTS
        self.evaluations = effort.steps or _EVALUATIONS
        self.identity = {"restarts": self.restarts}

    def init(self, context: Context) -> LeastSquaresState:
        """The first start is the parameters' own values. The rest come from a Latin hypercube."""
        scattered = self.box.scattered(self.restarts, random_source(context.seed, "starts"))
        points = [self.box.unit(self.space.typical()).clip(0, 1), *scattered[:-1]]
        return LeastSquaresState(tuple(Descent.starting_at(point) for point in points), None)

    def step(self, state: LeastSquaresState, context: Context) -> LeastSquaresState:
        """One iteration: of as many starts as there are workers, or else of the draft or the final descent."""
        numbers = self.unfinished_starts(state)[: context.workers.count]
        if numbers:
            return self._advance_starts(state, numbers, context)
        if self._is_drafting(state):
            draft = state.draft or Descent.starting_at(_best(state).best)
            draft = iterate(self._coarse(draft.start), draft, self.evaluations)
            return state._replace(draft=draft, final=None)
        final = state.final
        if final is None:
            final = Descent.starting_at(self._best_of_draft(state))
        elif self._outgrown(final):
            final = Descent.starting_at(final.best)
        return state._replace(final=iterate(self._smooth(final.start), final, self.evaluations))

    def _advance_starts(
        self, state: LeastSquaresState, numbers: list[int], context: Context
    ) -> LeastSquaresState:
        starts = list(state.starts)
        tasks = [(starts[number], self.evaluations) for number in numbers]
        for number, descent in zip(numbers, context.workers.map(iterate, self.rough, tasks), strict=True):
            starts[number] = descent
        return LeastSquaresState(tuple(starts), final=None)  # the best start may have changed

    def status(self, state: LeastSquaresState) -> Status:
        unfinished = self.unfinished_starts(state)
        if unfinished:
            stage = f"Descending from start {unfinished[0] + 1} of {self.restarts}"
            return Status(stage, unfinished[0], self.restarts + 1, finished=False)
        final = None if self._is_drafting(state) else state.final
        finished = final is not None and final.ended(self.evaluations) and not self._outgrown(final)
        return Status("Refining the best", self.restarts, self.restarts + 1, finished)

    def finish(self, state: LeastSquaresState, context: Context) -> Outcome:
        descent = state.final or state.draft or _best(state)
        residuals, jacobian = linearised(self._smooth(descent.best), self.box, descent.best)
        if not np.isfinite(residuals).all():
            raise InputError(
                "The model gives values that are not finite from every start. "
                "Check the parameters and the forcing."
            )
        covariance = _sandwich(self.likelihood, jacobian, residuals)
        draws = context.source.multivariate_normal(
            descent.best, covariance, _STORED_DRAWS, check_valid="ignore"
        )
        costs = np.array([start.cost for start in state.starts])
        agreeing = int((costs < (1 + _SAME_COST) * costs.min()).sum())
        estimate = self.box.values(descent.best)
        advice = combination_findings(self.box, descent.best, covariance)
        advice += freeing_findings(self._smooth(descent.best), estimate)
        starts = f"{agreeing} of {self.restarts} starts came within {_SAME_COST:.0%} of the lowest cost."
        return Outcome(
            self.box.values(draws.clip(0, 1))[None],
            [*self._checks(descent, covariance), *self.gradients],
            notes=[starts, *advice.notes],
            groups={"estimate": self._estimate_group(descent.best, covariance, costs), **advice.groups},
            settings={"restarts": self.restarts, "steps": self.evaluations},
            estimate=estimate,
        )

    def _steps_at(self, likelihood: SumOfSquares, unit: np.ndarray) -> int:
        return likelihood.steps_at(self.space.complete(self.box.values(unit)[None]))

    def _coarse(self, unit: np.ndarray) -> SumOfSquares:
        """The likelihood, with the steps that its rough likeness takes at this point."""
        return self.likelihood.with_steps(self._steps_at(self.rough, unit))

    def _smooth(self, unit: np.ndarray) -> SumOfSquares:
        """The likelihood, with the steps that this point needs."""
        return self.likelihood.with_steps(self._steps_at(self.likelihood, unit))

    def _is_drafting(self, state: LeastSquaresState) -> bool:
        if state.draft is None:
            return state.final is None  # an old checkpoint has a final descent without a draft
        return not state.draft.ended(self.evaluations)

    def _best_of_draft(self, state: LeastSquaresState) -> np.ndarray:
        """Its end, unless its few steps have led it astray."""
        assert state.draft is not None
        ends = (state.draft.start, state.draft.best)
        return min(ends, key=lambda unit: cost_at(self._smooth(unit), self.box, unit))

    def _outgrown(self, final: Descent) -> bool:
        """Has it converged with too few steps, or with those of the solver that wrote an old checkpoint?"""
        if not final.converged:
            return False
        if self._steps_at(self.likelihood, final.best) > self._steps_at(self.likelihood, final.start):
            return True
        return not holds_at_best(self._smooth(final.start), self.box, final)

    def unfinished_starts(self, state: LeastSquaresState) -> list[int]:
        return [number for number, descent in enumerate(state.starts) if not descent.ended(self.evaluations)]

    def _checks(self, descent: Descent, covariance: np.ndarray) -> list[Check]:
        names = np.array(self.space.names)
        at_bound = ", ".join(names[np.abs(descent.best - 0.5) > 0.5 - _AT_BOUND])
        loose = ", ".join(names[~(covariance.diagonal() < _UNIDENTIFIED**2)])
        return [
            Check(
                "descent",
                descent.converged,
                "The descent did not converge. Go on with --resume and more --steps.",
            ),
            Check(
                "bounds",
                not at_bound,
                f"At a bound, where standard errors do not hold: {at_bound}. Widen the range with --prior, "
                "or fix them with --set.",
            ),
            Check(
                "identification",
                not loose,
                f"Not identified: {loose}. The data leave most of their range open, so fix them with --set.",
            ),
        ]

    def _estimate_group(self, unit: np.ndarray, covariance: np.ndarray, costs: np.ndarray) -> xr.Dataset:
        sd = np.sqrt(covariance.diagonal())
        variables = {
            "estimate": ("parameter", as_array(self.box.values(unit))),
            "standard_error": ("parameter", sd * self.box.slopes(unit)),
            "correlation": (("parameter", "other"), covariance / np.outer(sd, sd)),
            "cost_of_start": ("start", costs),
        }
        return xr.Dataset(variables, {"parameter": self.space.names, "other": self.space.names})


def _best(state: LeastSquaresState) -> Descent:
    return min(state.starts, key=lambda descent: descent.cost)


def _sandwich(likelihood: SumOfSquares, jacobian: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The estimate's covariance: a sandwich, since the weights are not the errors' true inverse variances.

    Errors are taken as independent within each variable. With enough events, they may instead be correlated
    within an event, if that gives wider intervals.
    """
    count, size = jacobian.shape
    information = jacobian.T @ jacobian
    negligible = _NO_INFORMATION * information.trace()
    bread = np.linalg.inv(information + (negligible + 1e-30) * np.eye(size))

    variances = np.empty(count)
    for rows in likelihood.variables.values():
        variances[rows] = np.mean(residuals[rows] ** 2)
    covariance = bread @ (jacobian.T * variances) @ jacobian @ bread * count / max(count - size, 1)

    events = likelihood.events.max() + 1
    if events >= max(_FEWEST_EVENTS, _EVENTS_FOR_A_PARAMETER * size):
        scores = np.stack([np.bincount(likelihood.events, column * residuals) for column in jacobian.T])
        clustered = bread @ scores @ scores.T @ bread * events / (events - 1)
        covariance = max(covariance, clustered, key=lambda matrix: np.log(matrix.diagonal() + 1e-300).sum())
    sizes, directions = np.linalg.eigh(information)
    idle = directions[:, sizes <= negligible]
    return covariance + _HUGE_VARIANCE * idle @ idle.T
