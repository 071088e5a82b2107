"""`scripts/check_solver.py` runs many more of these."""

import pytest

from tests.solvers.random_models import faults, misses, random_case


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("seed", range(4))
def test_values_agree_with_scipy_and_derivatives_with_differences(seed):
    case = random_case(seed)
    found = misses(case)
    assert not faults(found), (case, found)
