"""With no number of draws, chains run until every R-hat is at most 1.01 and every bulk ESS at least 400."""

import pytest

import torchbgc
from tests.support import OBS, Linear


@pytest.mark.parametrize("chains", [1, 4])
def test_chains_stop_once_they_agree(chains):
    """One chain cannot have 400 effective draws at the first check, so it must go on."""
    run = torchbgc.sample(Linear, OBS, chains=chains, warmup=20, paths=0, progress=False)
    row = run.summary().table.loc["level"]
    assert row["r_hat"] <= 1.01 and row["ess_bulk"] >= 400
    assert run.facts["draws"] < 3000  # where it would stop anyway
