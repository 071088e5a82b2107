"""The Station Papa filter, written for other tools. Each takes one RK4 step a day, in float32.

A maker takes our system, for its data alone, and a particle count. It returns a call that gives one
log-likelihood.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbgc.systems.box.system import BoxSystem

Call = Callable[[], float]
RATES = ("g_max", "lambda_max", "R_N", "a_N", "I_Z", "Cl_Z", "E_Z", "r_D", "m_Q")


class Plain:
    """NPZD on arrays of the library `xp`. The state is a list: N, P, Z, D, Chla, E, and the nine rates."""

    def __init__(self, system: BoxSystem, xp: Any) -> None:
        self.xp, timeline = xp, system.timeline
        self.p = p = {name: parameter.typical for name, parameter in system.equations.model.parameters.items()}
        self.drifts = []
        for name in RATES:
            piece = system.equations.model.drifting[name]
            variance = math.log1p((2 * piece.tau - 1) * math.expm1(piece.spread**2) * p[piece.diversity] ** 2)
            self.drifts.append(
                (p[f"mu_{name}"], (piece.spread**2 - variance) / 2, variance**0.5, 1 / piece.tau)
            )
        #: For each segment: temperature, par, mld, deep nitrate, psi, its length, and whether it opens a day.
        self.table = np.column_stack(
            [timeline.forcing_table[timeline.steps, :5], timeline.durations, timeline.flags & 1]
        ).astype("float32")
        self.stops, self.y = (
            timeline.stops,
            np.where(timeline.kinds, timeline.values, np.nan)[:, [0, 4]].astype("float32"),
        )

    def initial(self, z: Any) -> list[Any]:
        pools = [
            self.p[f"{name}_0"] * self.xp.exp(0.3 * z[n]) for n, name in enumerate(("N", "P", "Z", "D", "Chla"))
        ]
        return [
            *pools,
            0 * z[0],
            *(mu * self.xp.exp(sd * z[5 + n]) for n, (mu, _, sd, _) in enumerate(self.drifts)),
        ]

    def step(self, x: list[Any], f: Any, z: Any, integrate: Any = None) -> list[Any]:
        xp, p, (T, par, mld, deep, psi, dt, opens) = self.xp, self.p, f
        drifted = [
            r + opens * pull * (mu * xp.exp(shift + sd * z[n]) - r)
            for n, (r, (mu, shift, sd, pull)) in enumerate(zip(x[6:], self.drifts, strict=True))
        ]
        g_max, lambda_max, R_N, a_N, I_Z, Cl_Z, E_Z, r_D, m_Q = drifted
        Kz, Tc, mixing = (
            (p["K_W"] + p["a_Ch"] * x[4]) * mld,
            2 ** ((T - 20) / 10),
            (1 + xp.clip(psi, 0, None)) / mld,
        )
        E = x[5] + opens * (par * (1 - xp.exp(-Kz)) / Kz - x[5])
        h_E, half, reach, E_Z = (
            1 - xp.exp(-1200 * p["a_Ch"] * lambda_max * E / g_max),
            g_max * Tc / a_N,
            Cl_Z / I_Z,
            xp.clip(E_Z, None, 1),
        )

        def rates(y: Any) -> list[Any]:
            N, P, Z, D = y
            h_N, A = N / (half + N), (reach * P) ** 2
            growth, grazing = Tc * g_max * h_E * h_N / (h_E + h_N) * P, Tc * I_Z * A / (1 + A) * Z
            deaths, decay, waste = Tc * m_Q * Z * Z, Tc * r_D * D, (1 - E_Z) * grazing
            return [
                (1 - p["f_D"]) * waste + decay - growth + mixing * (deep - N),
                growth - grazing - mixing * P,
                E_Z * grazing - deaths - psi / mld * Z,
                p["f_D"] * waste + deaths - decay - (p["s_D"] / mld + mixing) * D,
            ]

        y = (integrate or runge_kutta)(rates, x[:4], dt)
        h_N = y[0] / (half + y[0])
        return [*y, y[1] * lambda_max / 0.18 * h_N * Tc / (R_N * h_E + h_N), E, *drifted]

    def log_weight(self, x: list[Any], y: Any) -> Any:
        xp, total = self.xp, 0
        for value, state in zip(y, (x[0], x[4]), strict=True):
            total += xp.where(
                xp.isnan(value),
                0,
                -2 * xp.log(value / state) ** 2 - xp.log(value * 0.5 * math.sqrt(2 * math.pi)),
            )
        return xp.where(xp.isnan(total), -1e30, total)


def runge_kutta(rates: Any, y: list[Any], dt: Any) -> list[Any]:
    slopes = [rates(y)]
    for share in (0.5, 0.5, 1):
        slopes.append(rates([a + share * dt * k for a, k in zip(y, slopes[-1], strict=True)]))
    return [a + dt / 6 * (k1 + 2 * (k2 + k3) + k4) for a, k1, k2, k3, k4 in zip(y, *slopes, strict=True)]


def _torch_filter(model: Plain, particles: int, step: Any) -> Call:
    table, observed = torch.tensor(model.table), torch.tensor(model.y)

    def run() -> float:
        x, log_weights, total = model.initial(torch.randn(14, particles)), torch.zeros(particles), 0.0
        for y, (begin, end) in zip(observed, itertools.pairwise([1, *model.stops]), strict=True):
            for segment in range(begin, end):
                x = step(x, table[segment], torch.randn(9, particles))
            log_weights = log_weights + model.log_weight(x, y)
            increment, weights = log_weights.logsumexp(0) - math.log(particles), log_weights.softmax(0)
            total, log_weights = total + float(increment), log_weights - increment
            if weights.square().sum() > 2 / particles:
                chosen = torch.searchsorted(
                    weights.cumsum(0), (torch.arange(particles) + torch.rand(())) / particles
                ).clamp_max(particles - 1)
                x, log_weights = [state[chosen] for state in x], torch.zeros(particles)
        return total

    return run


def eager(system: BoxSystem, particles: int) -> Call:
    from torchdiffeq import odeint

    def integrate(rates: Any, y: list[Any], dt: Any) -> list[Any]:
        return list(
            odeint(lambda _, y: torch.stack(rates(y)), torch.stack(y), torch.stack([0 * dt, dt]), method="rk4")[
                -1
            ]
        )

    model = Plain(system, torch)
    return _torch_filter(model, particles, lambda x, f, z: model.step(x, f, z, integrate))


def compiled(system: BoxSystem, particles: int) -> Call:
    model = Plain(system, torch)
    return _torch_filter(model, particles, torch.compile(model.step, dynamic=False))


def with_jax(system: BoxSystem, particles: int) -> Call:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_threefry_partitionable", False)  # the fastest of its generators on a CPU
    model, seeds = Plain(system, jnp), itertools.count()
    table = jnp.array(model.table)

    @jax.jit
    def run(key: Any) -> Any:
        def segment(n: Any, x: Any) -> Any:
            return model.step(x, table[n], jax.random.normal(jax.random.fold_in(key, n), (9, particles)))

        def row(carry: Any, inputs: Any) -> Any:
            (x, log_weights), (begin, end, y, u) = carry, inputs
            x = jax.lax.fori_loop(begin, end, segment, x)
            log_weights += model.log_weight(x, y)
            increment, weights = (
                jax.nn.logsumexp(log_weights) - math.log(particles),
                jax.nn.softmax(log_weights),
            )

            def resampled() -> Any:
                chosen = jnp.searchsorted(weights.cumsum(), (jnp.arange(particles) + u) / particles).clip(
                    0, particles - 1
                )
                return [state[chosen] for state in x], jnp.zeros(particles)

            return jax.lax.cond(
                (weights**2).sum() > 2 / particles, resampled, lambda: (x, log_weights - increment)
            ), increment

        first, second = jax.random.split(jax.random.fold_in(key, 0))
        inputs = np.r_[1, model.stops[:-1]], model.stops, model.y, jax.random.uniform(first, model.stops.shape)
        return jax.lax.scan(
            row, (model.initial(jax.random.normal(second, (14, particles))), jnp.zeros(particles)), inputs
        )[1].sum()

    return lambda: float(run(jax.random.key(next(seeds))))


def with_pypomp(system: BoxSystem, particles: int) -> Call:
    """Its clock counts segments, so that days and observations fall exactly as ours do."""
    import jax
    import jax.numpy as jnp
    import pypomp

    model, seeds, names = Plain(system, jnp), itertools.count(), [f"x{n}" for n in range(15)]
    covariates = pd.DataFrame(
        np.r_[model.table[1:], model.table[-1:]], np.arange(len(model.table), dtype=float), list("abcdefg")
    )

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return dict(zip(names, model.initial(jax.random.normal(key, (14,))), strict=True))

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        return dict(
            zip(
                names,
                model.step(
                    [X_[n] for n in names], [covars[c] for c in covariates], jax.random.normal(key, (9,))
                ),
                strict=True,
            )
        )

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return model.log_weight([X_[n] for n in names], (Y_["N"], Y_["Chla"]))

    observed = pd.DataFrame(model.y, model.stops - 1.0, ["N", "Chla"])
    pomp = pypomp.Pomp(
        observed,
        pypomp.PompParameters({"unused": 1.0}),
        names,
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        dt=1.0,
        covars=covariates,
    )

    def run() -> float:
        pomp.pfilter(particles, key=jax.random.key(next(seeds)), thresh=0.5)
        return float(np.ravel(pomp.results_history[-1].logLiks)[0])

    return run


MAKERS = {"JAX": with_jax, "pypomp": with_pypomp, "torch.compile": compiled, "eager PyTorch": eager}
