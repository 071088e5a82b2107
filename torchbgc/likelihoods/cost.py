"""What the likelihoods of a box cost, in operations.

A sampler chooses by these counts and never by the clock, so that a seed gives the same draws on any machine.
They are rough: the weights were fitted to `npz` and `npzd`, where one core does about 2e10 a second.
"""

from functools import lru_cache

from torchbgc.modelling.equations import Equations
from torchbgc.modelling.intercepting import Call, Intercepting
from torchbgc.modelling.noise import CountedNoise
from torchbgc.solvers.settings import ROSENBROCK
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.steering import GuideLayout

#: The `torch` back end takes about so many times as long as the kernels.
SLOWNESS_OF_TENSORS = 20
#: A step of the solver takes the rates about this often, and spends this much on each state beside them.
_STAGES, _FOR_A_STATE = 5, 30
#: A Rosenbrock step, in float64 and with its Jacobian, costs about so many of those. After each kick of noise,
#: a fast process takes about so many steps to settle.
_FOR_ROSENBROCK, _STEPS_TO_SETTLE = 4, 5
#: A random draw; a logarithm or an exponential; an observation's density; and a particle's part in resampling.
_DRAW, _LOGARITHM, _DENSITY, _WEIGHING = 20, 20, 50, 200
#: The matrices of a pass, forwards and back, take states * (states + draws) * (a * states + b) for these a and
#: b.
_CUBIC, _SQUARE = 6, 260


class _Counting(Intercepting):
    def __init__(self) -> None:
        super().__init__()
        self.calls = 0

    def answer(self, call: Call) -> object:
        self.calls += 1
        return call.made()


@lru_cache(maxsize=4)
def _step_of(equations: Equations, is_stiff: bool) -> float:
    x, p, f = equations.probes()
    with _Counting() as others:
        equations.before_step(x, p, f, CountedNoise(x[0]))
        equations.after_step(x, p, f, CountedNoise(x[0]))
        equations.diagnose(x, p, f)
    solving = _STAGES * equations.operations_in_rates + _FOR_A_STATE * len(equations.integrated)
    if is_stiff:
        solving *= _FOR_ROSENBROCK * (1 if equations.deterministic else _STEPS_TO_SETTLE)
    return solving + others.calls + 1


class Costs:
    """For one set of parameters, over the whole timeline."""

    def __init__(self, propagator: Propagator) -> None:
        equations = propagator.equations
        timeline = propagator.timeline
        self._equations = equations
        self._timeline = timeline
        self._segments = len(timeline.times)
        self._rows = len(timeline.stops)
        self._step = _step_of(equations, is_stiff=propagator.solver.method == ROSENBROCK)

    def solve(self) -> float:
        return self._segments * self._step + _DENSITY * int((self._timeline.kinds != 0).sum())

    def particle(self) -> float:
        draws = self._equations.draws
        noise = _DRAW * (draws.before_step + draws.after_step)
        return self.solve() + self._segments * noise + self._rows * _WEIGHING

    def guided_particle(self, layout: GuideLayout) -> float:
        states = layout.coordinates.live
        draws = layout.later_draws.guided
        shift = states * _LOGARITHM + draws * (states + draws)
        twist = states * (_LOGARITHM + states)
        return self.particle() + self._segments * shift + self._rows * twist

    def gaussian_pass(self, layout: GuideLayout) -> float:
        """Forwards and back."""
        states = layout.coordinates.live
        size = states + layout.later_draws.guided + layout.later_draws.blind
        sigma_points = (2 * size + 1) * (self._step + 2 * states * _LOGARITHM)
        return self._segments * (sigma_points + states * size * (_CUBIC * states + _SQUARE))

    def pushes(self, layout: GuideLayout) -> float:
        """What they add to a pass."""
        states = layout.coordinates.live
        return self._segments * states * (states - 1) * (self._step + 3 * states * _LOGARITHM)
