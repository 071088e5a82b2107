"""The size-structured column in vectorised NumPy, with no splitting, for SciPy to solve."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.integrate import solve_ivp

from torchbgc.systems.column.solver import ColumnSolver


def with_scipy(
    column: ColumnSolver,
    parameters: torch.Tensor,
    trajectory: int,
    days: Sequence[int],
    rtol: float,
    banded: bool = False,
) -> np.ndarray:
    """By LSODA, with each day's forcing. Returns [days, tracers, layers].

    A `banded` Jacobian joins only neighbouring layers. It leaves out the shading of those further down, which
    slows LSODA's iterations but does not change its answer.
    """
    table = column.table(parameters)
    f = column.forcing
    w = column.model.widths
    p = dict(zip(column.biology.names, table[0].tolist(), strict=True))
    p_max, affinity, v_max, storage, beta = (
        np.array([[p[f"{name}_P{n}"]] for n in range(1, 7)])
        for name in ("p_max", "affinity", "v_max", "storage", "beta")
    )
    beta = np.r_[beta, beta[-1:]]
    between = (w[1:] + w[:-1]) / 2

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        day, x = min(int(t) + 1, days[-1]), y.reshape(-1, 10).T
        N, B, k = x[0].clip(0), x[1:8], (0.04 + 0.04 * x[1:7].sum(0)) * w
        gamma, F = np.exp(0.05 * (f.temperature[day, trajectory] - 20)), B.sum(0)
        mu = p_max * (1 - np.exp(-p["alpha_P"] * f.par[day, trajectory] * np.exp(k / 2 - k.cumsum()) / p_max))
        mu = mu * v_max / (storage * v_max + mu)
        uptake = gamma * mu * affinity * N / (affinity * N + mu + 1e-12) * B[:6]
        eaten = (
            gamma * p["G_max"] * F / (p["k_G"] + F) * (1 - np.exp(-F)) * B[6] * B**2 / ((B**2).sum(0) + 1e-18)
        )
        waste, change, flux = 0.05 * B + 0.3 * eaten, np.empty(x.shape), np.zeros((10, len(w) + 1))
        change[0] = 0.02 * x[8] + 0.04 * x[9] - uptake.sum(0)
        change[1:7] = uptake
        change[7] = 0.7 * eaten.sum(0)
        change[1:8] -= eaten + 0.05 * B
        change[8], change[9] = (beta * waste).sum(0) - 0.02 * x[8], ((1 - beta) * waste).sum(0) - 0.04 * x[9]
        flux[:, 1:-1] = f.diffusivity[day, trajectory] * (x[:, :-1] - x[:, 1:]) / between
        flux[9, 1:] += 10 * x[9]
        change += (flux[:, :-1] - flux[:, 1:]) / w
        if f.bottom_nitrate is not None:
            change[0, -1] = 0  # it must be constant, and equal to the start
        return change.T.ravel()

    start = column.start(table)[0, :-1, trajectory].numpy().T.ravel()
    band = {"lband": 10, "uband": 10} if banded else {}
    solution = solve_ivp(rates, (0, days[-1]), start, "LSODA", days, rtol=rtol, atol=rtol * 1e-3, **band)
    return solution.y.T.reshape(len(days), -1, 10).transpose(0, 2, 1)
