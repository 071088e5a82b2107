"""The search, the choice of filter, and the checks that see a miss."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbgc
from tests.internals import box
from tests.methods import known
from tests.support import OBS, Linear, assert_normal_draws, exact_states
from torchbgc.likelihoods import Evaluation, Likelihood
from torchbgc.methods import budget
from torchbgc.methods.offers import Offers
from torchbgc.methods.proposals import held_entries, picks_by_weight
from torchbgc.methods.search import Searches, agreement_of_searches, reference_for
from torchbgc.methods.walking import WALKING_STEPS
from torchbgc.results.progress import Pace, in_words

QUIET = {"paths": 0, "progress": False}


@pytest.mark.parametrize("method", ["mh", "dram"])
def test_two_narrow_modes_get_their_shares(method):
    share, evidence = known.squared_answers()
    run = torchbgc.sample(known.Squared, known.SQUARED, method=method, draws=100, warmup=40, **QUIET)
    assert abs((run["posterior"]["a"].values > 0).mean() - share) < 4 * 0.5 / 1000**0.5
    assert abs(run.facts["log_evidence"] - evidence) < 4 * run.facts["log_evidence_se"] < 0.1
    assert run.summary().trusted


def test_searches_that_each_find_a_mode_of_their_own_disagree():
    """There are two modes, and here each pair of searches can see only one."""
    space = box(known.Constants, known.CONSTANTS).space
    source = np.random.default_rng(0)

    def finished(centre):
        searches = Searches.beginning(reference_for(space, source), 200)
        while not searches.finished:
            searches = searches.advanced(space, lambda u: -200 * (u - centre).square().sum(1), source)
        return searches

    left, right = finished(-1.0), finished(1.0)
    assert agreement_of_searches(left.found(source).missed).passed
    assert not agreement_of_searches(
        left._replace(each=(left.each[0], right.each[0])).found(source).missed
    ).passed


def test_sparse_data_get_the_bootstrap_filter_and_precise_data_the_guided_one():
    effort = {"warmup": 2, "draws": 4, **QUIET}
    assert torchbgc.sample(Linear, OBS, params={"sigma": 3}, **effort).facts["filter"] == "particle"
    assert torchbgc.sample(Linear, OBS, params={"sigma": 0.02}, **effort).facts["filter"] == "guided"


class Lucky(Likelihood):
    """Unbiased, but for a thousandth of the keys it is 900 times too high."""

    accuracy = "unbiased"

    def __init__(self, system):
        self.system = system

    def __call__(self, parameters, keys):
        luck = torch.where(keys[:, 0] % 1000 == 0, 900.0, 0.1 / 0.999).log()
        return Evaluation(luck - (parameters[:, 0] - 1) ** 2)


def test_a_lucky_estimate_is_reported():
    """These 7,200 proposals all but surely hold a lucky one."""
    run = torchbgc.sample(Linear, OBS, likelihood=Lucky, warmup=5, draws=300, **QUIET)
    assert any("One lucky estimate" in problem for problem in run.summary().problems)


def test_a_hopeless_run_says_early_how_long_it_would_need(monkeypatch, capsys):
    monkeypatch.setattr(budget, "_WHOLE_RUN", 1e9)
    run = torchbgc.sample(Linear, OBS, params={"sigma": 0.03}, likelihood="particle", particles=2, paths=0)
    said = capsys.readouterr().err
    assert said.index("so noisy") < said.index("beyond its budget") and not run.summary().trusted
    assert any("needs --resume --draws" in note for note in run.summary().notes)


def test_chains_that_must_walk_are_still_exact(monkeypatch):
    monkeypatch.setattr("torchbgc.methods.warm_up._POOREST_FIT", -np.inf)
    run = torchbgc.sample(Linear, OBS, chains=16, warmup=100, draws=100, **QUIET)
    assert run.facts["steps_per_draw"] == WALKING_STEPS
    assert_normal_draws(run["posterior"]["level"].values.ravel(), *exact_states([1000], 0, 2), 1000)


def test_the_time_left_follows_the_pace(monkeypatch):
    times = iter([100.0, 130.0])
    monkeypatch.setattr("torchbgc.results.progress.time", type("Clock", (), {"monotonic": lambda: next(times)}))
    pace = Pace()
    assert pace.seconds_until(goal=90, done=10) is None
    assert in_words(pace.seconds_until(goal=90, done=20)) == "4 minutes"


def test_the_draws_begin_again_after_a_weight_that_would_hold_a_chain(monkeypatch):
    """One early estimate is made 3,000 times too high."""
    real, batches = Offers.pick, []

    def pick(self, *arguments):
        batches.append(self)
        with monkeypatch.context() as patch:
            if len(batches) == 2:
                patch.setattr(Offers, "evaluate", with_luck)
            return real(self, *arguments)

    def with_luck(self, *arguments, evaluate=Offers.evaluate):
        found = evaluate(self, *arguments)
        found.log_likelihood[found.log_likelihood.argmax()] += 8
        return found

    monkeypatch.setattr(Offers, "pick", pick)
    run = torchbgc.sample(Linear, OBS, likelihood="particle", **QUIET)
    assert run.facts["new_starts"] == 1 and run.facts["particles"] > batches[0].likelihood.particles
    assert run.summary().trusted and any("began again" in note for note in run.summary().notes)
    assert_normal_draws(run["posterior"]["level"].values.ravel(), *exact_states([1000], 0, 2), 5000)


def test_picks_by_weight_leave_the_target_invariant():
    """Chains start from an exponential, and are offered five points from one twice as wide."""
    source, chains = np.random.default_rng(0), 50_000
    own, offered = source.exponential(1, chains), source.exponential(2, 5 * chains)
    own, offered = torch.from_numpy(own), torch.from_numpy(offered)
    holding = picks_by_weight(-own / 2, (-offered / 2).view(5, chains), 3, source)
    for draws in held_entries(own, offered, holding):
        assert stats.kstest(draws, "expon").pvalue > 1e-4


def test_a_guide_that_loses_a_mode_of_the_paths_is_passed_over_or_reported():
    effort = {"warmup": 20, "draws": 150, "progress": False}
    run = torchbgc.sample(known.Mirrored, known.MIRRORED, **effort)
    negative = float((run["states"]["x"][..., -1] < 0).mean())
    assert run.facts["filter"] == "particle" and abs(negative - known.MIRRORED_SHARE) < 4 * 0.5 / 200**0.5
    for guided in (
        torchbgc.sample(known.Mirrored, known.MIRRORED, likelihood="guided", **effort),
        torchbgc.filter(known.Mirrored, known.MIRRORED, method="guided", progress=False),
    ):
        assert any("several modes" in problem for problem in guided.summary().problems)


def test_a_run_that_is_extended_far_has_the_draws_of_an_unbroken_one(tmp_path):
    job = {"model": known.Squared, "obs": known.SQUARED, **QUIET}
    torchbgc.sample(draws=20, output=tmp_path / "run.nc", **job)
    extended = torchbgc.sample(draws=4000, output=tmp_path / "run.nc", resume=True, **job)
    assert extended["posterior"].equals(torchbgc.sample(draws=4000, **job)["posterior"])
