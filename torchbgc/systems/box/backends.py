"""Choose the back end that can run a model."""

from dataclasses import replace

from torchbgc.errors import InputError
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Target
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import CountedNoise
from torchbgc.solvers.stepping import TORCHDIFFEQ, Solver
from torchbgc.systems.box.eager import EagerPropagator
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.timeline import Timeline
from torchbgc.systems.column.forcing import ColumnForcing
from torchbgc.systems.column.fused import FusedColumn
from torchbgc.systems.column.solver import ColumnSolver


def make_propagator(
    equations: Equations, timeline: Timeline, target: Target, solver: Solver | None = None
) -> Propagator:
    model = equations.model
    solver = solver or Solver(model.solver, model.rtol, model.atol)
    if len(timeline.times) * len(equations.states) >= 2**31:
        raise InputError("Steps times states must be below 2**31. Shorten the run with --start and --end.")

    def trace(k: Program) -> None:
        sizes = map(len, (equations.states, equations.parameters, equations.forcing))
        x, p, f = ([k.buffer("any")[n] for n in range(size)] for size in sizes)
        noise = CountedNoise([], x[0])
        equations.initial(p, f, noise)
        equations.before_step(x, p, f, noise)
        equations.rates(x, p, f)
        equations.after_step(x, p, f, noise)
        equations.diagnose(x, p, f)

    if solver.method in TORCHDIFFEQ:
        target = replace(target, backend="torch", uses_triton=False)
    target = target.able_to(trace)
    kind = FusedPropagator if target.backend == "fused" else EagerPropagator
    return kind(equations, timeline, solver, target)


def make_column(model: ColumnModel, forcing: ColumnForcing, target: Target) -> ColumnSolver:
    solver = FusedColumn(model, forcing, target)
    target = target.able_to(solver.trace)
    return solver if target.backend == "fused" else ColumnSolver(model, forcing, target)
