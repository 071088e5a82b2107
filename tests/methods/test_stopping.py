"""With no number of draws, chains run until every R-hat is at most 1.01 and every bulk ESS at least 400."""

import pytest

import torchbgc
from tests.support import OBS, Linear
from torchbgc.methods import pmmh


@pytest.mark.parametrize("chains, particles", [(1, None), (32, 1)], ids=["too few draws", "too high an R-hat"])
def test_chains_go_on_until_both_goals_are_met(chains, particles, monkeypatch):
    """At first, one chain has too few effective draws. Many sticky chains have enough, but disagree."""
    monkeypatch.setattr(pmmh, "_FEWEST_DRAWS", (100, 100))  # a cheap model would get plenty anyway
    run = torchbgc.sample(
        Linear,
        OBS,
        likelihood="particle",
        chains=chains,
        particles=particles,
        warmup=20,
        paths=0,
        progress=False,
    )
    row = run.summary().table.loc["level"]
    assert row["r_hat"] <= 1.01 and row["ess_bulk"] >= 400
    assert run.facts["draws"] < 3000  # far short of where it would stop anyway


@pytest.mark.parametrize("draws", [1, 7])
def test_a_few_draws_are_called_too_few_and_not_a_disagreement(draws):
    problems = " ".join(torchbgc.sample(Linear, OBS, draws=draws, paths=0, progress=False).summary().problems)
    assert "cannot be compared" in problems and "do not agree" not in problems
