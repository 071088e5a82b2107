import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats
from torch.autograd import forward_ad

import torchbgc
from tests import internals
from tests.support import double
from torchbgc.systems.column import eager, transport
from torchbgc.systems.column.day import take_day
from torchbgc.systems.column.eager import EagerDay

CONSTANT = {"temperature": 5.0, "par": 200.0, "diffusivity": 1e-4, "nitrate": 10.0, "phytoplankton": 0.3}
# Column totals of N, P, Z, DOM and POM on days 10, 30 and 100, from SciPy's DOP853 at a tolerance of 1e-9
REFERENCE = [
    [1236.4, 213.68, 27.678, 32.325, 43.099],
    [1109.2, 99.838, 53.476, 107.10, 103.95],
    [829.74, 70.419, 33.330, 159.75, 41.487],
]


def system(fields=None, backend="fused", dtype="float64", **options):
    model = torchbgc.load_model("column", **{"bottom_nitrate": "free", "period": 0} | options)
    forcing = xr.Dataset(CONSTANT | (fields or {}))
    return internals.column(model, forcing=forcing, end=100, backend=backend, dtype=dtype)


def run(column, parameters, days):
    """At the model's fewest steps, as [sets, days, tracers, trajectories, layers]."""
    return column.control.run(column.solver.table(parameters), days, column.model.steps_per_day)[:, :, :-1]


class Accounted(EagerDay):
    """It notes the nitrogen that each column gains by the processes that cross its floor."""

    sunk = supplied = 0

    def nitrogen(self):
        return (self.x * self.column.wet[self.row]).sum(1) @ self.column.widths

    def sink(self, move):
        before = self.nitrogen()
        super().sink(move)
        self.sunk += self.nitrogen() - before

    def hold_nutrient(self):
        before = self.nitrogen()
        super().hold_nutrient()
        self.supplied += self.nitrogen() - before

    def react(self, stage):
        """What the held layer's biology takes or leaves is made up from below."""
        before = self.x
        super().react(stage)
        if self.column.held is not None:
            self.supplied += ((self.x - before) * self.column.bottom[self.row]).sum(1) @ self.column.widths


def reference_error(**options):
    column = system(**options)
    solver = column.solver
    table = solver.table(column.space.typical_parameters())
    start = solver.start(table)
    start[:, -3:-1] = 0.01
    profiles = solver.solve(solver.span([10, 30, 100], column.model.steps_per_day), table, start).profiles
    x = (profiles[0, :, :-1, 0] @ solver.widths).numpy()
    return np.abs(np.column_stack([x[:, 0], x[:, 1:7].sum(1), x[:, 7:]]) / REFERENCE - 1).max()


def test_the_reference_case_and_its_convergence():
    default, finer = reference_error(dtype="float32"), reference_error(steps_per_day=16)
    assert default < 0.01 and finer < default / 3


def test_diffusion_damps_a_cosine_at_the_exact_rate():
    z = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    step = transport.diffusion(torch.full([199], 0.01, dtype=torch.float64), torch.ones_like(z) / 200, 0.0025)
    found = torch.cos(np.pi * z) @ torch.linalg.matrix_power(step, 2000)
    np.testing.assert_allclose(found, torch.cos(np.pi * z) * np.exp(-0.01 * np.pi**2 * 5), atol=1e-4)


def test_upwind_sinking_spreads_a_layer_as_a_poisson_distribution():
    found = transport.sinking(double(10.0), torch.full([12], 5.0, dtype=torch.float64), 2)[0]
    np.testing.assert_allclose(found, stats.poisson(4).pmf(range(12)), atol=1e-12)


@pytest.mark.parametrize(
    "fields, options",
    [
        ({}, {}),
        ({"sea_bed": 60.0}, {}),
        ({"diffusivity": 0.1, "nitrate": 0.01}, {"bottom_nitrate": 5.0, "layers": 7, "size_classes": 3}),
    ],
)
def test_the_nitrogen_budget_closes_and_nothing_goes_negative(fields, options):
    column = system(fields, "torch", **options)
    solver = column.solver
    table = solver.table(internals.from_prior(column, 20))
    day = Accounted(solver, solver.span([20], 4), table, solver.start(table))
    day.begin(1)  # the forcing is the same on every day
    at_first = day.nitrogen()
    for _ in range(20):
        take_day(day, column.model.steps_per_day)
        assert (day.x >= 0).all()
    assert (day.sunk < 0).all()
    torch.testing.assert_close(day.nitrogen() - at_first, day.sunk + day.supplied, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("fields", [{}, {"par": 0.0}, {"nitrate": 0.0}, {"par": 0.0, "nitrate": 0.0}])
def test_gradients_match_finite_differences_and_the_torch_back_end(fields):
    column = system(fields)
    space = column.space

    def loss(column, values):
        return run(column, space.complete(values), [2, 5])[:, :, 1:].square().sum((1, 2, 3, 4))

    values = space.typical()[None].requires_grad_()
    ours, theirs = (
        torch.autograd.grad(loss(one, values), values)[0][0] for one in (column, system(fields, "torch"))
    )
    steps = 1e-6 * values.detach()[0].diag()
    differences = (loss(column, values.detach() + steps) - loss(column, values.detach() - steps)) / (
        2 * steps.diag()
    )
    torch.testing.assert_close(ours, differences, rtol=1e-4, atol=1e-7)
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("sets, trajectories", [(5, 2), (2, 19)])
def test_the_kernels_equal_eager_autograd_in_both_modes(sets, trajectories):
    """With a moving sea bed, nitrate held at the bottom, and a derivative for every parameter."""
    source = np.random.default_rng(0)
    fields = {
        "time": ("time", np.arange(101.0)),
        "sea_bed": (("trajectory", "time"), source.uniform(60, 200, (trajectories, 101))),
    }
    fields["diffusivity"] = ("trajectory", 10 ** source.uniform(-5, -1, trajectories))
    found, scale = [], torch.from_numpy(source.uniform(0.9, 1.1, (sets, 28)))
    for backend in ("fused", "torch"):
        column = system(fields, backend, bottom_nitrate=4.0, layers=5, size_classes=2, steps_per_day=2)
        parameters = (column.space.typical_parameters() * scale).requires_grad_()
        states = run(column, parameters, [0, 2, 4])
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(parameters.detach(), scale)
            tangent = forward_ad.unpack_dual(run(column, dual, [0, 2, 4])).tangent
        found.append([states, tangent, torch.autograd.grad(states.sin().sum(), parameters)[0]])
    torch.testing.assert_close(*found)


def test_derivatives_that_go_in_stretches_equal_those_of_the_whole_run(monkeypatch):
    column = system(None, "torch", layers=2, size_classes=1, steps_per_day=1)

    def slope_and_curvature():
        values = column.space.typical()[None].requires_grad_()
        total = run(column, column.space.complete(values), [0, 1, 3]).sin().sum()
        (slope,) = torch.autograd.grad(total, values, create_graph=True)
        return slope, torch.autograd.grad(slope.sum(), values)[0]

    whole = slope_and_curvature()
    monkeypatch.setattr(eager, "_BYTES_OF_A_STRETCH", 0)
    torch.testing.assert_close(slope_and_curvature(), whole)
