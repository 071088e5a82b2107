"""A descent that is paused after each iteration, against SciPy's own, on a curved valley."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.distributions import Uniform

from torchbgc import Parameter
from torchbgc.methods.base import Effort
from torchbgc.methods.descent import Descent, iterate
from torchbgc.methods.least_squares import LeastSquares, LeastSquaresState
from torchbgc.modelling.space import ParameterSpace


def valley(x, y, floor):
    return [10 * (y - x**2), 0.8 - x, floor + 0 * x]


class Valley:
    """Rosenbrock's valley in the unit square. With one step, its minimum lies in the wrong place."""

    events = np.arange(3)
    space = ParameterSpace({name: Parameter(Uniform(0.0, 1.0)) for name in "xy"})
    system = SimpleNamespace(space=space)

    def __init__(self, floor=0.1, steps=8):
        self.floor = floor
        self.steps = steps

    def residuals(self, parameters):
        x, y = parameters.T
        return torch.stack(valley(x + 0.7 * (self.steps == 1), y, self.floor), 1)

    def rough(self):
        return self.with_steps(1)

    def steps_at(self, parameters):
        return self.steps

    def with_steps(self, steps):
        return Valley(self.floor, steps)


@pytest.mark.parametrize("floor", [0.1, 1.0])
def test_the_path_is_scipys_without_its_last_jacobian(floor):
    start = np.array([0.1, 0.9])
    unbroken = least_squares(lambda p: valley(*p, floor), start, "cs", (0, 1), ftol=1e-4, xtol=1e-5)
    descent = Descent.starting_at(start)
    while not descent.ended(60):
        descent = iterate(Valley(floor), descent, 60)
    assert descent.converged
    np.testing.assert_allclose(descent.best, unbroken.x, atol=1e-9)
    assert len(descent.jacobians) == unbroken.njev - 1


@pytest.mark.parametrize("good_end", ["start", "best"])
def test_the_final_descent_starts_from_the_better_end_of_the_draft(good_end):
    ends = {"start": np.array([0.1, 0.64]), "best": np.array([0.1, 0.64]), good_end: np.array([0.8, 0.64])}
    draft = Descent.starting_at(ends["start"])._replace(best=ends["best"], converged=True)
    method = LeastSquares(Valley(), Effort(restarts=1))
    context = SimpleNamespace(workers=SimpleNamespace(count=1))
    state = method.step(LeastSquaresState((draft,), None, draft), context)
    np.testing.assert_array_equal(state.final.start, [0.8, 0.64])
