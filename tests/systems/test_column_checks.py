"""The kernel that weighs a column's errors, against the same check on tensors."""

import math

import pytest
import torch

from torchbgc.kernels.target import choose_target
from torchbgc.systems.column.accuracy import FieldCheck, Pair, Tolerance
from torchbgc.systems.column.fused_accuracy import FusedFieldCheck

#: Days, sets, trajectories and layers. The columns fill no whole number of blocks.
SHAPE = (6, 5, 7, 4)
WIDTHS = torch.tensor([1.0, 2.0, 4.0, 8.0], dtype=torch.float64)


def both_checks(tolerance, wet=None):
    target = choose_target("fused", "cpu", "float64")
    return FieldCheck(tolerance, WIDTHS, wet), FusedFieldCheck(tolerance, WIDTHS, wet, target)


def in_memory_as(order, field):
    return field.permute(order).contiguous().permute(*torch.tensor(order).argsort())


@pytest.mark.parametrize("tolerance", [Tolerance(), Tolerance(0.03, atol=1e-3)])
@pytest.mark.parametrize("has_bed", [False, True])
@pytest.mark.parametrize("order", [(0, 3, 1, 2), (0, 3, 2, 1), (1, 0, 2, 3)])
def test_the_kernel_agrees_with_tensors(tolerance, has_bed, order):
    source = torch.Generator().manual_seed(0)

    def normal():
        return torch.randn(SHAPE, generator=source, dtype=torch.float64)

    fine = (4 * normal()).exp()
    fine[:, 1] = normal()[:, 1]  # it changes sign
    fine[:, 2] = 100 + 0.01 * normal()[:, 2]  # it lies on a large background
    fine[:, 3] = 0
    coarse = fine * (1 + 0.01 * normal())
    doubts = Pair(normal().abs().cumsum(0), normal().clamp_min(0).cumsum(0))
    wet = (normal()[:, :1] > -1) if has_bed else None
    if has_bed:
        fine = torch.where(wet, fine, math.nan)
    field = Pair(coarse, in_memory_as(order, fine))

    for own in (doubts, None):
        on_tensors, in_a_kernel = (check(field, own) for check in both_checks(tolerance, wet))
        assert on_tensors.difference.isfinite().all()
        torch.testing.assert_close(in_a_kernel, on_tensors, rtol=1e-10, atol=0)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("solution", [0, 1])
def test_a_value_that_is_not_finite_fails_its_own_set_alone(bad, solution):
    field = Pair(torch.full(SHAPE, 2.04, dtype=torch.float64), torch.full(SHAPE, 2.0, dtype=torch.float64))
    field[solution][2, 3, 4, 1] = bad
    for check in both_checks(Tolerance(0.01, atol=0.06)):
        assert check(field, None).difference.tolist() == pytest.approx([0.5, 0.5, 0.5, math.inf, 0.5])
