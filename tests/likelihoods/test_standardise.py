import numpy as np
import pandas as pd
import pytest

import torchbgc


def bottles(events):
    source = np.random.default_rng(0)
    time, depth = np.repeat(np.arange(events), 8), np.tile(np.linspace(5, 100, 8), events)
    errors = source.normal(size=len(time))
    levels = source.normal(size=events)[time] - depth * source.normal(0.02, 0.01, events)[time]
    return pd.DataFrame({"time": time, "depth": depth, "Chla": np.exp(levels + 0.2 * errors), "errors": errors})


def test_the_mixed_model_recovers_the_errors():
    table = bottles(30)
    found = torchbgc.standardise("column", table).merge(table, on=["time", "depth"])
    assert "random intercept and slope" in found["method"][0]
    assert (
        np.corrcoef(found["standardised"], found["errors"])[0, 1] > 0.8
    )  # two of eight degrees of freedom are spent


def test_awkward_data_get_a_stated_treatment():
    assert "single event" in torchbgc.standardise("column", bottles(1))["method"][0]
    table = bottles(5)
    table.loc[3, "Chla"] = 0
    with pytest.raises(torchbgc.InputError, match="--detection-limit Chla="):
        torchbgc.standardise("column", table)
    found = torchbgc.standardise("column", table, reading=torchbgc.Reading(detection_limit={"Chla": 0.002}))
    assert len(found) == 40 and found["value"].min() == 0.001


def test_a_single_event_is_a_regression_on_log_depth_with_the_surface_at_half_a_metre():
    nitrate = np.array([0.4, 1.1, 3.0, 3.2, 6.5])
    found = torchbgc.standardise("column", {"time": [0] * 5, "depth": [0, 2, 10, 40, 100], "N": nitrate})
    log_depth = np.log([0.5, 2, 10, 40, 100])
    residuals = nitrate - np.polyval(np.polyfit(log_depth, nitrate, 1), log_depth)
    np.testing.assert_allclose(found.sort_values("depth")["standardised"], residuals / residuals.std())
