"""Choose the back end that can run a box's equations."""

from torchbgc.errors import InputError
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Target
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import CountedNoise
from torchbgc.solvers.settings import TORCHDIFFEQ, Solver
from torchbgc.solvers.stepping import has_long_stages
from torchbgc.systems.box.eager import EagerPropagator
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.timeline import Timeline


def make_propagator(
    equations: Equations, timeline: Timeline, target: Target, solver: Solver | None = None
) -> Propagator:
    """The fused one if the target asks for it and all can be traced, and otherwise the eager one."""
    model = equations.model
    solver = solver or Solver(model.solver, model.rtol, model.atol)
    if len(timeline.times) * len(equations.states) >= 2**31:  # a failure's code must fit 32 bits
        raise InputError("Steps times states must be below 2**31. Shorten the run with --start and --end.")
    if solver.method in TORCHDIFFEQ:
        target = target.without_kernels()
    target = target.able_to(lambda k: _trace(equations, timeline, k))
    if has_long_stages(equations, solver):
        target = target.for_a_large_model()
    kind = FusedPropagator if target.backend == "fused" else EagerPropagator
    return kind(equations, timeline, solver, target)


def _trace(equations: Equations, timeline: Timeline, k: Program) -> None:
    """Run all that a kernel would, on nodes."""
    sizes = map(len, (equations.states, equations.parameters, equations.forcing))
    x, p, f = ([k.buffer("any")[n] for n in range(size)] for size in sizes)
    equations.run_each_method(x, p, f, CountedNoise(x[0]))
    for name, observation in equations.observations.items():
        prediction = equations.predict(name, x, p)
        prediction.log_prob(x[0])
        if observation.has_cdf and timeline.observations[name].censored.any():
            prediction.log_below(x[0])
            prediction.log_survival(x[0])
