"""When a design samples, and with what error."""

import pytest

import torchbgc
from tests.released.user_models import Relaxing
from tests.support import assert_normal_draws
from torchbgc import Design, NormalError


@pytest.mark.parametrize(
    "design, times",
    [(Design({"x": 5}), [15, 20, 25]), (Design({"x": [24.5, 10]}), [10, 24.5]), (Design(), [17, 24])],
)
def test_sampling_times(design, times):
    run = torchbgc.simulate(Relaxing, design=design, start=10, end=25)
    assert run["observed_data"]["time_x"].values.tolist() == times


@pytest.mark.parametrize(
    "error",
    [NormalError(sd="sigma"), NormalError(variance="sigma"), NormalError(sd=9), NormalError(variance=9)],
)
def test_a_designs_error_is_an_sd_however_the_model_states_its_own(error):
    class Observed(Relaxing):
        observed = {"x": error}

    run = torchbgc.simulate(Observed, params={"level": 0}, design=Design({"x": 1}, {"x": 0.3}), end=1000)
    assert_normal_draws(run["observed_data"]["x"].values, 0, 0.3, 1000)
