"""280 trajectories of 304 days: the fused column against eager PyTorch and a loop over SciPy's solve_ivp."""

from typing import Any

import numpy as np
import torch
from common import interleaved, peak_gigabytes, run_parts
from scipy.integrate import solve_ivp

import torchbgc
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.solver import ColumnSolver
from torchbgc.systems.column.system import make_solver
from torchbgc.systems.inputs import Inputs

DAYS = [150, 200, 250, 304]
#: SciPy solves this many of the trajectories, and its time is scaled up.
SOME = (0, 140, 279)


def with_scipy(column: ColumnSolver, parameters: torch.Tensor, trajectory: int, rtol: float) -> np.ndarray:
    """The equations in vectorised NumPy, by LSODA, with each day's forcing. Returns [days, tracers, layers]."""
    setting, f, w = column.setting(parameters), column.forcing, column.model.widths
    p = dict(zip(column.biology.names, setting.table[0].tolist(), strict=True))
    p_max, affinity, v_max, storage, beta = (
        np.array([[p[f"{name}_P{n}"]] for n in range(1, 7)])
        for name in ("p_max", "affinity", "v_max", "storage", "beta")
    )
    beta, between = np.r_[beta, beta[-1:]], (w[1:] + w[:-1]) / 2

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        day, x = min(int(t) + 1, DAYS[-1]), y.reshape(10, -1)
        N, B, k = x[0].clip(0), x[1:8], (0.04 + 0.04 * x[1:7].sum(0)) * w
        gamma, F = np.exp(0.05 * (f.temperature[day, trajectory] - 20)), B.sum(0)
        mu = p_max * (1 - np.exp(-p["alpha_P"] * f.par[day, trajectory] * np.exp(k / 2 - k.cumsum()) / p_max))
        mu = mu * v_max / (storage * v_max + mu)
        uptake = gamma * mu * affinity * N / (affinity * N + mu + 1e-12) * B[:6]
        eaten = (
            gamma * p["G_max"] * F / (p["k_G"] + F) * (1 - np.exp(-F)) * B[6] * B**2 / ((B**2).sum(0) + 1e-18)
        )
        waste, change, flux = 0.05 * B + 0.3 * eaten, np.empty_like(x), np.zeros((10, len(w) + 1))
        change[0], change[1:7], change[7] = (
            0.02 * x[8] + 0.04 * x[9] - uptake.sum(0),
            uptake,
            0.7 * eaten.sum(0),
        )
        change[1:8] -= eaten + 0.05 * B
        change[8], change[9] = (beta * waste).sum(0) - 0.02 * x[8], ((1 - beta) * waste).sum(0) - 0.04 * x[9]
        flux[:, 1:-1] = f.diffusivity[day, trajectory] * (x[:, :-1] - x[:, 1:]) / between
        flux[9, 1:] += 10 * x[9]
        return (change + (flux[:, :-1] - flux[:, 1:]) / w).ravel()

    start = column.initial(setting)[:, 0, trajectory].double().numpy().ravel()
    return solve_ivp(rates, (0, DAYS[-1]), start, "LSODA", DAYS, rtol=rtol, atol=rtol * 1e-3).y.T.reshape(
        len(DAYS), 10, -1
    )


def speed() -> None:
    """Times, and each method's largest error in column totals against LSODA at 1e-4."""
    model = torchbgc.load_model("column", trajectories=280)
    forcing, space = read_column(model, Inputs(), simulating=True).forcing, ParameterSpace(model.parameters)
    fused, eager = (
        make_solver(model, forcing, torchbgc.Compute(backend, "cpu").target()) for backend in ("fused", "torch")
    )
    parameters, results = space.complete(space.typical()[None]), {}

    def keeping(name: str, call: Any) -> Any:
        return lambda: results.update({name: call()})

    calls = {
        "fused": lambda: fused.run(parameters, DAYS)[:, :, 0, SOME].movedim(2, 0).numpy(),
        "gradient": lambda: fused.run(parameters.clone().requires_grad_(), DAYS).square().sum().backward(),
    }
    interleaved(calls, 1)
    print(f"peak after a gradient {peak_gigabytes():.2f} GB")
    calls["eager"] = lambda: eager.run(parameters, DAYS)[:, :, 0, SOME].movedim(2, 0).numpy()
    calls["solve_ivp"] = lambda: np.array([with_scipy(fused, parameters, n, 1e-2) for n in SOME])
    seconds = interleaved({name: keeping(name, call) for name, call in calls.items()}, 3)
    seconds["solve_ivp"] *= 280 / len(SOME)

    def totals(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x @ model.widths, [0, 1, 7, 8, 9], axis=2)

    exact = totals(np.array([with_scipy(fused, parameters, n, 1e-4) for n in SOME]))
    for name, taken in seconds.items():
        error = "" if name == "gradient" else f", error {np.abs(totals(results[name]) / exact - 1).max():.2%}"
        print(f"{name}: {taken:.3f} s, {taken / seconds['fused']:.1f} times fused{error}")


if __name__ == "__main__":
    run_parts(speed)
