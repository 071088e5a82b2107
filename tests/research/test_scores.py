"""ArviZ on a run, `compare`, and power-scaling."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats

import torchbgc
from tests.methods.jobs import JOBS
from tests.released.jobs import RELEASES
from tests.released.user_models import Relaxing
from tests.research import exact
from tests.support import OBS, Linear, exact_log_likelihood, level_without_noise
from torchbgc import InputError, plots
from torchbgc.api.binding import bind
from torchbgc.likelihoods.box_terms import needs_integrating
from torchbgc.likelihoods.guide.maker import Approximation
from torchbgc.systems.inputs import Inputs

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    az = pytest.importorskip("arviz")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def runs():
    return {
        sigma: torchbgc.sample(Linear, OBS, params={"sigma": sigma}, draws=500, chains=8)
        for sigma in (1.5, 0.3)
    }


@pytest.fixture(scope="module")
def regression():
    return torchbgc.sample(Relaxing, OBS)


def for_arviz(run):
    """ArviZ 1 takes the tree as it is."""
    return az.from_datatree(run.tree) if az.__version__.startswith("0.") else run.tree


def loo_terms(run):
    """ArviZ 1 refuses a term that is the same in every draw. Left out, such a value has that same density."""
    if az.__version__.startswith("0."):
        return az.loo(for_arviz(run), pointwise=True).loo_i.values
    terms = run["log_likelihood"]["observed"]
    varies = terms.max(("chain", "draw")) > terms.min(("chain", "draw"))
    tree = run.tree.copy()
    tree["log_likelihood"] = tree["log_likelihood"].isel(observation=varies)
    found = terms.values[0, 0].copy()
    found[varies] = az.loo(tree, pointwise=True).elpd_i
    return found


@pytest.mark.parametrize("sigma, given", [(1.5, "hidden states"), (0.3, "all other observations")])
def test_loo_is_exact(runs, sigma, given):
    """Each term is a mean of 4,000 weights whose variance is under 1, so its standard error is under 0.016."""
    assert given in runs[sigma]["log_likelihood"]["observed"].attrs["conditional_on"]
    order = np.lexsort([OBS["x"], OBS["time"]])
    np.testing.assert_allclose(loo_terms(runs[sigma]), exact.left_out(sigma)[order], atol=0.064)


def test_doubtful_weights_give_way_to_the_gaussian_filter_only_where_it_is_exact():
    class Bent(Linear):
        def rates(self, v):
            return {"x": 0.3 * (v.level - v.x**3)}

    class HeavyTailed(Linear):
        observed = {"x": torchbgc.StudentTError("sigma", 3)}

    levels = (np.arange(4000) + 0.5) / 4000
    terms = torch.tensor(0.6 * np.log(levels))[:, None]  # the weights are Pareto's, with a k of 0.6
    for model, is_integrated in ((Linear(), True), (Bent(), False), (HeavyTailed(), False)):
        box = bind(model, Inputs(OBS), torchbgc.Polygons(), torchbgc.Compute())
        assert needs_integrating(terms, [(box, box.space.typical_parameters())]) == is_integrated


def test_loo_without_process_noise(regression):
    shape, y = 1 - np.exp(-0.3 * OBS["time"].to_numpy()), OBS["x"].to_numpy()
    mean, sd = level_without_noise()
    precisions = sd**-2 - shape**2 / 0.36
    means = (mean / sd**2 - shape * y / 0.36) / precisions
    wanted = stats.norm(means * shape, np.sqrt(0.36 + shape**2 / precisions)).logpdf(y)
    np.testing.assert_allclose(loo_terms(regression), wanted, atol=0.064)


def test_both_back_ends_leave_out_alike():
    tables = []
    data = OBS.assign(x=OBS["x"].astype(str).mask(OBS["time"] == 4, "<1"))
    for backend in ("fused", "torch"):
        box = bind(Linear(), Inputs(data), torchbgc.Polygons(), torchbgc.Compute(backend))
        tables.append(Approximation(box.propagator).given_the_others(box.space.typical_parameters()))
    np.testing.assert_allclose(*tables, rtol=1e-3)


@pytest.mark.parametrize("name, draws", [("pmmh at two sites", 60), ("gibbs", 8), ("mh on a column", 8)])
def test_arviz_reads_every_kind_of_run(name, draws):
    import matplotlib

    matplotlib.use("Agg")
    JOBS[name](output="run.nc", draws=draws, paths=32)  # ArviZ 1 needs 25 draws for a Pareto tail
    run = torchbgc.open_run("run.nc")
    assert np.isfinite(loo_terms(run)).all() and np.isfinite(run["one_step_scores"]["score"]).all()
    for group in ("posterior_predictive", "prior_predictive"):
        assert set(run[group].data_vars) == set(run["observed_data"].data_vars)
    if az.__version__.startswith("0."):
        assert np.size(az.plot_ppc(for_arviz(run), kind="cumulative")) >= len(run["observed_data"])
    else:
        tree = run.tree.copy()
        for group in ("observed_data", "posterior_predictive") if name == "gibbs" else ():
            tree[group] = tree[group].to_dataset().rename(sample="count")
        assert set(az.plot_ppc_dist(tree, kind="ecdf").viz["plot"]) == set(run["observed_data"])
    matplotlib.pyplot.close("all")
    if name == "mh on a column":
        at = {"chain": 0, "draw": run["log_likelihood"]["draw"][-1]}
        total = run["sample_stats"]["log_likelihood_estimate"].sel(at).item()
        assert run["log_likelihood"]["observed"].sel(at).sum().item() == pytest.approx(total, rel=1e-6)


def test_replicates_are_marked_as_the_data_would_be():
    data = {"time": [1, 2, 3, 4], "x": ["<0.5", "0.9", "0.2", ">1.5"]}
    drawn = torchbgc.sample(Relaxing, data, draws=100)["posterior_predictive"]
    wanted = (drawn["x"] < [0.5, 0.5, 0.2, 0.5]) + 2 * (drawn["x"] > 1.5)
    assert set(np.unique(wanted)) == {0, 1, 2}
    np.testing.assert_array_equal(drawn["x_censored"], wanted)


def test_a_comparison_has_the_exact_evidence_and_scores(runs):
    for sigma, run in runs.items():
        run.save(f"sigma {sigma}.nc")
    found = torchbgc.compare([f"sigma {sigma}.nc" for sigma in runs], output="compared.nc")
    table = found.summary().scores
    evidence = {f"sigma {sigma}": exact_log_likelihood(0, 2, sigma) for sigma in runs}
    assert list(table.index) == sorted(evidence, key=evidence.get, reverse=True) and found.summary().trusted
    for sigma in runs:
        row = table.loc[name := f"sigma {sigma}"]
        assert abs(row["log_evidence"] - evidence[name]) < 4 * row["se"] + 1e-4
        assert row["probability"] == pytest.approx(
            np.exp(evidence[name]) / np.exp([*evidence.values()]).sum(), abs=0.01
        )
        scores = found["one_step_scores"]["score"].sel(run=name)
        np.testing.assert_allclose(scores, exact.one_step_scores(sigma), atol=0.18)  # four errors of 512 draws
    assert "Comparison" in torchbgc.report("compared.nc", "page.html").read_text()


def test_runs_of_other_methods_join_a_comparison(runs, regression):
    fixed = torchbgc.filter(Linear, OBS, params={"level": 1.0}, method="gaussian", paths=0)
    fitted = torchbgc.fit(Relaxing, OBS, method="mle")
    table = torchbgc.compare({"a": runs[1.5], "b": regression, "c": fixed, "d": fitted}).summary().scores
    np.testing.assert_allclose(
        table.loc["c", ["log_evidence", "one_step"]], exact_log_likelihood(1.0), atol=1e-3
    )
    assert table.loc["d", "one_step"] == pytest.approx(-fitted.facts["aic"] / 2, abs=1e-3)
    assert np.isnan(table.loc["d", "log_evidence"]) and table["one_step"].is_monotonic_decreasing


@pytest.mark.parametrize(
    "data, words",
    [
        (OBS[1:], "one has 9 values and the other 8"),
        (OBS.assign(x=OBS["x"] * 1.001), "the values differ"),
        (OBS.assign(time=OBS["time"] + 1), "the times differ"),
        (OBS.assign(x=["<0.3", *OBS["x"][1:]]), "censored"),
    ],
)
def test_other_data_are_refused(regression, data, words):
    with pytest.raises(InputError, match=f"not run on the same data: .*{words}"):
        torchbgc.compare([regression, torchbgc.filter(Relaxing, data, paths=0)])


def test_the_order_of_rows_and_a_poor_rival_do_no_harm():
    data = pd.concat([OBS.assign(site="north"), OBS[:4].assign(site="south")])
    runs = [torchbgc.filter(Relaxing, rows, sites="site", params={"level": 1.5}) for rows in (data, data[::-1])]
    poor = torchbgc.filter(Relaxing, data, sites="site", params={"level": 9})
    summary = torchbgc.compare([*runs, poor]).summary()
    assert summary.trusted and not poor.summary().trusted and summary.scores["gap_se"].iloc[1] < 1e-5


def test_power_scaling_goes_by_how_far_a_gaussian_posterior_would_move(regression):
    """The exact posteriors under each power are known, so ArviZ's distance can be taken between them."""
    from arviz_stats.base import array_stats

    def wanted(run, log_density):
        level = stats.norm(run["posterior"]["level"].mean(), run["posterior"]["level"].std()).ppf(
            np.arange(0.5, 20_000) / 20_000
        )
        weights = [np.exp((power - 1) * log_density(level))[None] for power in (0.99, 1.01)]
        return array_stats.power_scale_sense(level[None], *weights, 0.99, 1.01)

    shape = 1 - np.exp(-0.3 * OBS["time"].to_numpy())
    torn = torchbgc.sample(Relaxing, OBS, priors={"level": "Normal(0.5, 0.2)"})
    for run, prior, words in (
        (regression, (0, 2), "No posterior leans"),
        (torn, (0.5, 0.2), "in conflict: level"),
    ):
        found = torchbgc.sensitivity(run)
        of_the_data = wanted(
            run, lambda level: stats.norm(level[:, None] * shape, 0.6).logpdf(OBS["x"].to_numpy()).sum(1)
        )
        row = found.summary().scores.loc["level"]
        np.testing.assert_allclose(row, [wanted(run, stats.norm(*prior).logpdf), of_the_data], rtol=0.1)
        assert words in " ".join(found.summary().notes)
    assert plots.plot_sensitivity(found).axes


def test_the_stored_prior_is_in_the_parameters_own_units():
    run = torchbgc.sample(
        Relaxing, OBS, priors={"sigma": "LogNormal(0, 1)", "level": "Uniform(-4, 6)"}, draws=50
    )
    wanted = stats.lognorm(1).logpdf(run["posterior"]["sigma"]) - np.log(10)
    np.testing.assert_allclose(run["log_prior"]["parameters"], wanted, atol=1e-9)

    older = torchbgc.Run(run.tree.drop_nodes("log_prior"))
    xr.testing.assert_allclose(torchbgc.sensitivity(older)["scores"], torchbgc.sensitivity(run)["scores"])


def test_results_of_the_first_release_are_compared_as_far_as_they_go():
    old = RELEASES[0] / "pmmh-npzd.nc"
    assert "no evidence" in " ".join(torchbgc.compare([old, old]).summary().notes)


@pytest.mark.parametrize("error, is_noted", [(0, False), (1, True)])
def test_gaussian_scores_that_fall_below_the_evidence_are_pointed_out(runs, error, is_noted):
    tree = runs[1.5].tree.copy()
    scores = runs[1.5]["one_step_scores"]["score"] - error
    tree["one_step_scores"] = scores.assign_attrs(found_by="the Gaussian filter").to_dataset()
    notes = torchbgc.compare({"rough": torchbgc.Run(tree), "exact": runs[1.5]}).summary().notes
    assert any("score of rough is" in note and "go by the evidence" in note for note in notes) == is_noted
