"""Each model's path against its published equations, written out again here and solved by SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torchbgc

DAYS = np.arange(13.0)
#: The values differ from each other and from the defaults, so that no two can be mixed up unseen.
NPZD_VALUES = {
    **{"K_W": 0.035, "a_Ch": 0.021, "s_D": 4.2, "f_D": 0.43, "PDF": 0.3, "ZDF": 0.25},
    **{"mu_g_max": 1.7, "mu_lambda_max": 0.024, "mu_R_N": 0.27, "mu_a_N": 0.05, "mu_I_Z": 3.1},
    **{"mu_Cl_Z": 0.15, "mu_E_Z": 0.36, "mu_r_D": 0.13, "mu_m_Q": 0.017},
}
OTHER_CONSTANTS = {"Q10": 2.4, "T_ref": 17, "upsilon": 1.6, "chi_max": 0.2, "quantum_yield": 900, "kappa": 1.9}
PUBLISHED_CONSTANTS = {"Q10": 2, "T_ref": 20, "upsilon": 2, "chi_max": 0.18, "quantum_yield": 1200, "kappa": 1}
DRIFTING = ("g_max", "lambda_max", "R_N", "a_N", "I_Z", "Cl_Z", "E_Z", "r_D", "m_Q")
#: The mixed layer both deepens and shoals.
OCEAN = {
    "time": DAYS,
    "temperature": 9 + 0.5 * DAYS,
    "par": 25 + 8 * np.cos(DAYS),
    "mld": 40 + 9 * np.sin(DAYS),
    "deep_nitrate": 210 - 3 * DAYS,
}
LAKE = {"time": DAYS, "flushing": 0.08 + 0.05 * np.sin(DAYS), "temperature": 14 + DAYS, "P_in": 12 - 0.4 * DAYS}


def simulated(model, backend, **options):
    compute = torchbgc.Compute(backend, dtype="float64", solver="dopri5", rtol=1e-9)
    states = torchbgc.simulate(model, compute=compute, **options)["states"]
    return {name: path.values[0, 0] for name, path in states.items()}


def after_a_day(rates, start, day):
    return solve_ivp(rates, (0, 1), start, "DOP853", args=(day,), rtol=1e-11, atol=1e-12).y[:, -1]


def limitations(N, day):
    """The temperature factor, and the limitation by light and by nitrogen (Parslow et al., eq. 10, 16, 17)."""
    Tc = day.Q10 ** ((day.temperature - day.T_ref) / 10)
    h_E = 1 - np.exp(-day.quantum_yield * day.a_Ch * day.lambda_max * day.E / day.g_max)
    half_saturation = day.g_max * Tc / day.a_N
    h_N = N / (1 + N / half_saturation) if day.libbi else N / (half_saturation + N)
    return Tc, h_E, h_N


def npzd_rates(_, pools, day):
    """Eq. 11-15 and 45-49."""
    N, P, Z, D = pools
    Tc, h_E, h_N = limitations(N, day)
    g = Tc * day.g_max / (1 / h_E + 1 / h_N)
    A = (day.Cl_Z * P / day.I_Z) ** day.upsilon
    gr = Tc * day.I_Z * A / (1 + A)
    m = (1 if day.libbi else Tc) * day.m_Q * Z
    r = (1 if day.libbi else Tc) * day.r_D
    mixing = (day.kappa + max(day.psi, 0)) / day.mld
    E_Z, f_D = min(day.E_Z, 1), min(day.f_D, 1)
    return (
        -g * P + (1 - E_Z) * (1 - f_D) * gr * Z + r * D + mixing * (day.deep_nitrate - N),
        g * P - gr * Z - mixing * P,
        E_Z * gr * Z - m * Z - day.psi / day.mld * Z,
        (1 - E_Z) * f_D * gr * Z + m * Z - r * D - day.s_D * D / day.mld - mixing * D,
    )


@pytest.mark.parametrize(
    "model, backend, changes",
    [
        ("npzd", "fused", {}),
        ("npzd", "torch", OTHER_CONSTANTS),
        ("npzd", "fused", {"f_D": 1.3}),
        ("npzd", "fused", {"mu_E_Z": 1.4}),
        ("npzd-libbi", "fused", {}),
    ],
)
def test_npzd(model, backend, changes):
    """The run's own start and drifting rates are taken as given. All else is computed here."""
    ours = simulated(model, backend, params=NPZD_VALUES | changes, forcing=OCEAN)
    pools = [ours[name][0] for name in "NPZD"]
    Chla = ours["Chla"][0]
    for n in range(1, len(DAYS)):
        day = SimpleNamespace(**NPZD_VALUES | PUBLISHED_CONSTANTS | changes, libbi=model == "npzd-libbi")
        vars(day).update({name: ours[name][n] for name in DRIFTING})
        vars(day).update({name: series[n] for name, series in OCEAN.items()})
        day.psi = day.mld - OCEAN["mld"][n - 1]
        Kz = (day.K_W + day.a_Ch * Chla) * day.mld  # eq. 51, from the day before
        day.E = day.par * (1 - np.exp(-Kz)) / Kz  # eq. 50
        pools = after_a_day(npzd_rates, pools, day)
        Tc, h_E, h_N = limitations(pools[0], day)
        Chla = pools[1] * day.lambda_max / day.chi_max * h_N * Tc / (day.R_N * h_E + h_N)  # eq. 19
        found = [ours[name][n] for name in (*"NPZD", "Chla", "E")]
        np.testing.assert_allclose(found, [*pools, Chla, day.E], rtol=1e-4, err_msg=f"day {n}")


def algae_rates(_, pools, day):
    A, Z, P = pools
    mu = day.mumax * day.th ** (day.temperature - 20) * P / (day.k + P)
    return (
        (mu - day.rhoa - day.flushing - day.alpha * Z) * A,
        day.alpha * Z * A - day.rhoz * Z,
        -day.flushing * (P - day.P_in) + (day.rhoa - mu) * A + day.rhoz * Z,
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_algae(backend):
    values = {"mumax": 0.9, "rhoa": 0.07, "rhoz": 0.11, "k": 6.0, "alpha": 0.04, "th": 1.08}
    start = {"A0": 1.2, "Z0": 1.9, "P0": 8.5}
    ours = simulated("algae", backend, params=values | start, forcing=LAKE)
    path = [list(start.values())]
    for n in range(1, len(DAYS)):
        day = SimpleNamespace(**values, **{name: series[n] for name, series in LAKE.items()})
        path.append(after_a_day(algae_rates, path[-1], day))
    np.testing.assert_allclose(np.column_stack([ours[name] for name in "AZP"]), path, rtol=1e-4)
