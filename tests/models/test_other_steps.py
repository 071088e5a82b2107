"""With a step that is not one day, noise and rates still mean the same per day."""

import numpy as np
import pytest

import torchbgc
from tests.support import assert_normal_draws


@pytest.mark.parametrize("step", [0.25, 4])
def test_the_noise_of_npz_scales_with_the_root_of_the_step(step):
    """The flux has no rate, so its logarithm is a pure random walk."""
    model = torchbgc.load_model("npz").with_step(step)
    flux = torchbgc.simulate(model, params={"sigma_Phi": 0.01}, end=1000 * step)["states"]["Phi"]
    assert_normal_draws(np.diff(np.log(flux.values.ravel())), 0, 0.01 * np.sqrt(step), 1000)


@pytest.mark.parametrize("step", [0.5, 2])
def test_the_mixed_layer_deepens_by_metres_a_day(step):
    forcing = {
        "time": [0, 4],
        "mld": [20, 32],
        "temperature": [6, 6],
        "par": [20, 20],
        "deep_nitrate": [200, 200],
    }
    run = torchbgc.simulate(torchbgc.load_model("npzd").with_step(step), forcing=forcing)
    np.testing.assert_allclose(run["constant_data"]["psi"][1:], 3)
