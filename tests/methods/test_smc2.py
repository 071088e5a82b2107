import numpy as np
import pytest
from scipy import stats

import torchbgc
from tests.methods import known
from tests.released.jobs import STORED, lay_out_inputs
from tests.released.test_stored import resumed
from tests.support import OBS, Linear, assert_normal_draws, exact_log_likelihood, exact_states
from torchbgc.methods import smc2
from torchbgc.methods.rejuvenation import Mover


def sampled(model, obs, **options):
    return torchbgc.sample(model, obs, method="smc2", paths=0, progress=False, **options)


def assert_evidence(run, exact):
    assert abs(run.facts["log_evidence"] - exact) < 4 * run.facts["log_evidence_se"] < 0.2


def test_it_gives_the_exact_posterior_and_evidence():
    runs = [sampled(Linear, OBS, seed=seed) for seed in range(6)]
    for run in runs:
        assert_evidence(run, exact_log_likelihood(0, 2))
    draws = np.concatenate([run["posterior"]["level"].values[0] for run in runs])
    assert_normal_draws(draws, *exact_states([1000], 0, 2), 3600)


def test_one_row_can_narrow_the_prior_by_far():
    run = sampled(known.Constants, known.CONSTANTS)
    assert run.summary().trusted
    assert_evidence(run, known.CONSTANTS_EVIDENCE)
    for name in "xyz":
        draws = run["posterior"][f"mean_{name}"].values[0]
        assert_normal_draws(draws, np.mean(known.CONSTANTS[name]), 0.01 / 2**0.5, 700)


def test_two_modes_keep_their_shares():
    share, evidence = known.squared_answers()
    run = sampled(known.Squared, known.SQUARED)
    assert abs((run["posterior"]["a"].values > 0).mean() - share) < 4 * 0.5 / 700**0.5
    assert_evidence(run, evidence)


def test_a_mode_that_the_early_data_rule_out_comes_back():
    mean, sd, evidence = known.misleading_answers()
    run = sampled(known.Misleading, known.MISLEADING)
    assert_normal_draws(run["posterior"]["a"].values[0], mean, sd, 700)
    assert_evidence(run, evidence)


def test_the_particles_grow_with_the_noise_unless_they_were_given():
    levels, step = np.linspace(-3, 5, 401, retstep=True)
    density = np.exp([exact_log_likelihood(level, sigma=0.12) for level in levels]) * stats.norm(0, 2).pdf(
        levels
    )
    mean = np.average(levels, weights=density)
    sd = np.average((levels - mean) ** 2, weights=density) ** 0.5

    run = sampled(Linear, OBS, params={"sigma": 0.12})
    assert run.facts["particles"] >= 64 and run.summary().trusted
    assert_normal_draws(run["posterior"]["level"].values[0], mean, sd, 500)
    assert abs(run.facts["log_evidence"] - np.log(density.sum() * step)) < 4 * run.facts["log_evidence_se"]
    assert sampled(Linear, OBS, params={"sigma": 0.12}, particles=16, draws=100).facts["particles"] == 16


def test_moves_that_do_not_mix_are_reported(monkeypatch):
    monkeypatch.setattr(Mover, "_accepted", lambda self, log_ratios: log_ratios > np.inf)
    run = sampled(known.Squared, known.SQUARED, draws=200)
    assert any("did not mix" in problem for problem in run.summary().problems)


def test_a_population_that_has_gone_wrong_is_caught_by_the_importance_sample(monkeypatch):
    """These moves accept whatever is proposed about a point 0.5 too high, which is one SD."""

    def wrong_target(self, members):
        return -2 * (members.u[:, 0] - float(exact_states([1000], 0, 2)[0][0]) - 0.5) ** 2

    monkeypatch.setattr(Mover, "_log_target", wrong_target)
    monkeypatch.setattr(smc2, "_NOISIEST", np.inf)
    assert any("importance sample puts" in problem for problem in sampled(Linear, OBS).summary().problems)


@pytest.mark.parametrize("name", ["smc2", "smc2-interrupted"])
def test_a_checkpoint_of_the_earlier_method_is_a_warm_start_and_says_so(name):
    lay_out_inputs()
    _, run = resumed(STORED / "50d54a8", name, "", {"evidence": 100})
    assert any("warm start" in note for note in run.summary().notes)
    assert any("evidence is not to be believed" in problem for problem in run.summary().problems)


def test_a_narrow_mode_inside_a_broad_one_gets_its_share():
    run = torchbgc.sample(known.Spike, known.SPIKE, method="smc2", paths=0, progress=False)
    share = known.spike_share()
    inside = (np.abs(run["posterior"]["a"].values) < 0.003).mean()
    assert abs(inside - share) < 4 * (share * (1 - share) / 500) ** 0.5
