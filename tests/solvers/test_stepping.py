import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchbgc
from tests.internals import box, from_prior, keys, typical
from tests.support import double
from torchbgc.kernels.in_turn import in_turn
from torchbgc.solvers.runge_kutta import runge_kutta
from torchbgc.solvers.tableaus import TABLEAUS


@pytest.mark.parametrize("name, order", [("bosh3", 3), ("rk43", 4), ("dopri5", 5)])
def test_order_of_convergence(name, order):
    def rates(y, _=None):
        return [y[0] * (1 - y[1]), y[1] * (y[0] - 0.7)]

    def stages(count, point_after, _):
        return in_turn(count, point_after, rates, as_a_loop=False)

    exact, errors = (
        solve_ivp(lambda _, y: rates(y), (0, 2), [2.0, 0.5], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1],
        [],
    )
    for steps in (64, 128):
        y = [2.0, 0.5]
        for _ in range(steps):
            trial = runge_kutta(TABLEAUS[name], stages, y, 2 / steps, time_at=lambda share: 0.0)
            y = np.add(y, trial.change)
        errors.append([np.linalg.norm(y - exact), np.linalg.norm(trial.error)])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), order, atol=0.25)


class Decay(torchbgc.Model):
    parameters = {"rate": torchbgc.Parameter(value=0.5), "square": torchbgc.Parameter(value=0.0)}
    states = {"x": torchbgc.State(), "y": torchbgc.State()}
    observed = {"x": torchbgc.NormalError(1.0)}

    def initial(self, v, noise):
        return {"x": 1.0, "y": 0.0}

    def rates(self, v):
        return {"x": v.square * v.x**2 - v.rate * v.x, "y": v.rate * v.x}


@pytest.mark.parametrize(
    "backend, solver",
    [*(("fused", name) for name in TABLEAUS), ("torch", "rk43"), ("torch", "torchdiffeq:dopri5")],
)
def test_irregular_times_are_met_exactly(backend, solver):
    one = box(
        Decay,
        {"time": [0, 0.123, 1.9999, 2.5], "x": [1] * 4},
        backend=backend,
        solver=solver,
        rtol=1e-7,
        dtype="float64",
    )
    assert {0.123, 1.9999, 2.5} < set(one.timeline.times)
    np.testing.assert_allclose(
        one.simulate(typical(one), keys(1))[:, 0, 0], np.exp(-0.5 * one.timeline.times), atol=2e-5
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_stiff_and_failing_members_leave_the_others_alone(backend):
    one = box(Decay, end=3, backend=backend)
    paths = one.simulate(double([[0.5, 0], [300, 0], [0, 0.7], [0.5, 0]]), keys(4))
    assert torch.equal(paths[..., [0, 3]], one.simulate(typical(one, 2), keys(2)))
    stiff = paths[..., 1]
    assert (stiff >= 0).all() and stiff[-1, 0] < 1e-5
    np.testing.assert_allclose(stiff.sum(1), 1, atol=1e-5)
    assert paths[:, 0, 2].isnan().tolist() == [False, False, True, True]  # it blows up at day 1 / 0.7


@pytest.mark.parametrize("model", ["npzd", "npzd-libbi", "npz"])
@pytest.mark.parametrize("dtype, tolerance", [("float64", 1e-7), ("float32", 1e-2)])
def test_back_ends_agree_path_by_path(model, dtype, tolerance):
    """In float32, rounding can flip a step's acceptance, which moves a path by the solver's tolerance."""
    ones = [box(model, end=8, backend=backend, dtype=dtype) for backend in ("fused", "torch")]
    ours, reference = (one.simulate(from_prior(one, 41), keys(41)) for one in ones)
    torch.testing.assert_close(ours, reference, rtol=tolerance, atol=tolerance / 100)
