import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchbgc
from tests.internals import box, from_prior, keys, typical
from tests.support import real


@pytest.mark.parametrize(
    "model, pilot, wanted",
    [
        ("npzd-libbi", True, -411.0),
        ("npzd-libbi", False, -427.9),
        ("npzd", True, -434.2),
        ("npzd", False, -474.7),
    ],
)
def test_station_papa_log_likelihoods(model, pilot, wanted):
    """The values are from LibBi 1.4.5, and from an independent float64 filter."""
    params = real("osp/init.nc") if pilot else None
    run = torchbgc.filter(
        model, real("osp/obs.nc"), forcing=real("osp/input.nc"), params=params, end=1460, paths=0
    )
    assert run.facts["log_likelihood"] == pytest.approx(wanted, abs=0.7)


def test_ten_thousand_prior_draws_stay_sound_for_five_years():
    one = box("npzd", end=1825)
    parameters, their_keys = from_prior(one, 10_000), keys(10_000)
    for some in torch.arange(10_000).split(1000):
        paths = one.simulate(parameters[some], their_keys[some])
        assert paths.min() >= 0 and paths.max() < np.inf


def test_float32_agrees_with_a_tight_float64_solve():
    """Some draws oscillate, and any solver drifts in phase on those. So most days are judged, not all."""
    loose, tight = (
        box("npzd", end=1825),
        box("npzd", end=1825, dtype="float64", solver="dopri5", rtol=1e-9),
    )
    ours, exact = (one.simulate(from_prior(one, 100), keys(100))[:, :4].double() for one in (loose, tight))
    errors = ((ours - exact).abs() / (exact + 1e-3)).amax(1)
    assert errors.median() < 1e-3 and (errors < 0.05).double().mean() > 0.99


def test_nitrogen_is_conserved_with_transport_off():
    forcing = {
        "time": [0, 200],
        "temperature": [15, 15],
        "par": [30, 30],
        "mld": [20, 20],
        "deep_nitrate": [200, 200],
    }
    one = box(torchbgc.load_model("npzd").with_values({"kappa": 0, "s_D": 0}), forcing=forcing, dtype="float64")
    pools = one.simulate(from_prior(one, 200), keys(200))[:, :4]
    assert pools.min() >= 0 and pools[:, 0].min() < 0.1  # nitrate runs out for some
    torch.testing.assert_close(pools.sum(1), pools[:1].sum(1).expand(201, -1), rtol=1e-10, atol=0)


def test_a_drifting_rate_has_the_moments_of_the_paper():
    one = box("npzd", end=150)
    g_max = one.simulate(typical(one, 8000), keys(8000))[-1, one.equations.states.index("g_max")].double()
    mean = 1.2 * np.exp(0.63**2 / 2)
    sd = 0.15 * mean * np.sqrt(np.expm1(0.63**2))
    assert abs(g_max.mean() - mean) < 4 * sd / np.sqrt(8000) and abs(g_max.std() / sd - 1) < 0.04


def test_npz_without_noise_matches_scipy():
    quiet = dict.fromkeys(("sigma_N", "sigma_P", "sigma_Z", "sigma_Phi", "sigma_0"), 0) | {"gamma": 0.9}
    states = torchbgc.simulate(
        "npz", params=quiet, end=30, compute=torchbgc.Compute(dtype="float64", rtol=1e-8)
    )["states"]

    def rates(_, y):
        N, P, Z = y
        uptake = 2 * N / (0.5 + N) * P
        return (
            0.1 - uptake + 0.1 * P * Z + 0.02 * P + 0.01 * Z,
            uptake - P * Z - 0.02 * P - 0.1 * P**2,
            0.9 * P * Z - 0.01 * Z - 0.1 * Z**2,
        )

    wanted = solve_ivp(rates, (0, 30), [0.1, 0.1, 0.01], t_eval=range(31), rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(
        [states[name][0, 0] for name in ("N", "Chla", "Z")], wanted * [[1], [2], [1]], rtol=1e-3
    )
