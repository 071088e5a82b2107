"""280 trajectories of 304 days: the fused column against eager PyTorch and a loop over SciPy's solve_ivp."""

from functools import partial
from typing import Any

import numpy as np
from column_by_scipy import with_scipy
from common import interleaved, peak_gigabytes, run_parts

import torchbgc
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs

DAYS = [150, 200, 250, 304]
#: SciPy solves this many of the trajectories, and its time is scaled up.
SOME = (0, 140, 279)


def speed() -> None:
    """Times, and each method's largest error in column totals against LSODA at 1e-5."""
    model = torchbgc.load_model("column", trajectories=280)
    data = read_column(model, Inputs(), simulating=True)
    fused, eager = (
        ColumnSystem(model, data, torchbgc.Compute(backend, "cpu"), every_trajectory=True)
        for backend in ("fused", "torch")
    )
    parameters = fused.space.typical_parameters()
    table = fused.solver.table(parameters)
    steps = fused.control.choices(table)[0].steps
    print(f"{steps} steps a day")
    results = {}

    def at_those_steps(system: ColumnSystem) -> np.ndarray:
        solver = system.solver
        profiles = solver.solve(solver.span(DAYS, steps), table, solver.start(table)).profiles
        return profiles[0, :, :-1, SOME].movedim(2, 0).numpy()

    def gradient() -> None:
        fused.control.run(table.clone().requires_grad_(), DAYS, steps).square().sum().backward()

    def choosing() -> None:
        ColumnSystem(model, data, fused.compute, every_trajectory=True).control.choices(table)

    def lsoda(rtol: float, banded: bool) -> np.ndarray:
        return np.array([with_scipy(fused.solver, parameters, n, DAYS, rtol, banded) for n in SOME])

    def keeping(name: str, call: Any) -> Any:
        return lambda: results.update({name: call()})

    calls = {"fused": lambda: at_those_steps(fused), "gradient": gradient, "choosing the steps": choosing}
    interleaved(calls, 1)
    print(f"peak after a gradient {peak_gigabytes():.2f} GB")
    calls["eager"] = lambda: at_those_steps(eager)
    by_scipy = {
        f"LSODA at {rtol:g}, {'banded' if banded else 'dense'}": partial(lsoda, rtol, banded)
        for rtol, banded in ((1e-2, False), (1e-2, True), (1e-3, True))
    }
    calls |= by_scipy
    seconds = interleaved({name: keeping(name, call) for name, call in calls.items()}, 1)
    for name in by_scipy:
        seconds[name] *= 280 / len(SOME)

    def totals(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x @ model.widths, [0, 1, 7, 8, 9], axis=2)

    exact = totals(lsoda(1e-5, banded=True))
    for name, taken in seconds.items():
        error = (
            "" if results[name] is None else f", error {np.abs(totals(results[name]) / exact - 1).max():.2%}"
        )
        print(f"{name}: {taken:.3f} s, {taken / seconds['fused']:.1f} times fused{error}")


if __name__ == "__main__":
    run_parts(speed)
