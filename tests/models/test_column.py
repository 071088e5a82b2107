from types import SimpleNamespace

import pytest
import torch
import xarray as xr
from scipy.optimize import brentq

import torchbgc
from torchbgc.modelling.values import Values


@pytest.mark.parametrize("light, N", [(5, 0.01), (200, 0.3), (1000, 10)])
@pytest.mark.parametrize("size_class", ["P1", "P4", "P6"])
def test_uptake_is_the_quota_models_growth_at_equilibrium(light, N, size_class):
    """In units of the minimum quota: uptake falls to 0 at Q_max, and growth follows Droop."""
    model = torchbgc.load_model("column")
    values = {name: torch.tensor(p.typical, dtype=torch.float64) for name, p in model.parameters.items()}
    values |= model.constants(Values(values))
    c = SimpleNamespace(
        **{name: float(values[f"{name}_{size_class}"]) for name in ("p_max", "v_max", "affinity", "storage")}
    )
    Q_max, mu_infinity = (
        c.storage / (c.storage - 1),
        c.p_max * (1 - float(torch.exp(-values["alpha_P"] * light / c.p_max))),
    )

    nu = c.v_max * c.affinity * N / (c.affinity * N + c.v_max)  # eq. 8

    def growth(Q):
        return mu_infinity * (1 - 1 / Q)  # eq. 10

    Q = brentq(lambda Q: (Q_max - Q) / (Q_max - 1) * nu - growth(Q) * Q, 1, Q_max)  # eq. 4 and 9
    assert float(model.uptake(Values(values | {"light": light, "N": N}), size_class)) == pytest.approx(
        growth(Q)
    )


@pytest.mark.parametrize("with_plankton", [True, False])
def test_what_bottles_measure(with_plankton):
    model = torchbgc.load_model("column", size_classes=2, trajectories=1, pon_includes_plankton=with_plankton)
    x = torchbgc.simulate(model, params={"theta": 2.5}, end=10)["states"]
    xr.testing.assert_allclose(x["Chla"], 2.5 * (x["P1"] + x["P2"]))
    xr.testing.assert_allclose(x["DON"], x["DOM"])
    xr.testing.assert_allclose(x["PON"], x["POM"] + with_plankton * (x["P1"] + x["P2"] + x["Z"]))
