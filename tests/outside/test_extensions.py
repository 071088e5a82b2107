"""A method, a likelihood and an observation from outside the package get all that the built-in ones get."""

import ast
import re
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from torch.distributions import InverseGamma, Poisson

import torchbgc
from tests.outside.importance import Importance, Weighed
from tests.outside.logistic_error import LogisticError
from tests.outside.plain_filter import PlainFilter
from tests.released.user_models import Relaxing
from tests.support import OBS, ROOT, Linear, assert_normal_draws, exact_log_likelihood, exact_states
from torchbgc import InputError, ModelError
from torchbgc.likelihoods import Likelihood
from torchbgc.methods import Method, Outcome

HERE = Path(__file__).parent
CENSORED = OBS.assign(x=[*map(str, OBS["x"][:-1]), "<0.5"])


class Heavy(Relaxing):
    observed = {"x": LogisticError("sigma")}


def heavy_log_likelihood(level):
    error = stats.logistic(np.multiply.outer(level, 1 - np.exp(-0.3 * OBS["time"].to_numpy())), 0.6)
    return error.logpdf(OBS["x"])[..., :-1].sum(-1) + error.logcdf(0.5)[..., -1]


def heavy_posterior():
    grid = np.linspace(-6, 8, 2001)
    weights = np.exp(heavy_log_likelihood(grid)) * stats.norm(0, 2).pdf(grid)
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def level(run):
    return run["posterior"]["level"].values.ravel()


@pytest.mark.parametrize("name", ["importance", "plain_filter", "logistic_error"])
def test_each_is_short_and_uses_only_public_names(name):
    text = (HERE / f"{name}.py").read_text()
    assert len(text.splitlines()) < 60
    imported = set(re.findall(r"^(?:from|import) (torchbgc\S*)", text, re.M))
    assert imported and imported <= {"torchbgc", "torchbgc.methods", "torchbgc.likelihoods"}


def test_no_method_or_likelihood_asks_for_the_class_of_a_model_or_a_system():
    paths = [
        path for package in ("methods", "likelihoods") for path in (ROOT / "torchbgc" / package).glob("*.py")
    ]
    questions = [
        ast.unparse(node)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.MatchClass)
        or isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("isinstance", "issubclass", "type")
    ]
    assert any("Sequential" in question for question in questions)
    assert [question for question in questions if re.search("(?i)model|system", question)] == []


def test_a_new_method_shows_progress_and_writes_a_whole_result(capsys):
    torchbgc.sample(Linear, OBS, method=Importance, draws=10_000, paths=1000, output="run.nc")
    assert "Weighing draws from the prior" in capsys.readouterr().err
    run = torchbgc.open_run("run.nc")
    effective = 1 / (1 / run.facts["effective"] + 1 / 10_000)  # resampling adds its own error
    assert run.summary().trusted and run.summary().title == "sample Linear (importance)"
    assert_normal_draws(level(run), *exact_states([1000], 0, 2), effective)
    assert abs(run.facts["log_evidence"] - exact_log_likelihood(0, 2)) < 4 / np.sqrt(run.facts["effective"])
    assert torchbgc.forecast(run, 14, model=Linear)["predictions"].sizes["time"] == 3
    assert "importance" in torchbgc.report(run, "run.html").read_text()


@pytest.mark.parametrize("method", ["pmmh", Importance])
def test_a_new_likelihood_serves_an_old_method_and_a_new_one(method):
    effort = {"chains": 16, "warmup": 10, "draws": 60} if method == "pmmh" else {}
    run = torchbgc.sample(Linear, OBS, method=method, likelihood=PlainFilter, **effort)
    assert run.summary().trusted and run.settings["likelihood"] == "PlainFilter"
    assert_normal_draws(level(run), *exact_states([1000], 0, 2), 400)


@pytest.mark.filterwarnings("error::torchbgc.TorchbgcWarning")
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_new_observation_runs_in_the_kernels_with_censoring(backend):
    run = torchbgc.filter(Heavy, CENSORED, params={"level": 1.5}, compute=torchbgc.Compute(backend), paths=4000)
    assert run.facts["backend"] == backend
    assert run.facts["log_likelihood"] == pytest.approx(heavy_log_likelihood(1.5), abs=1e-4)
    errors = (run["observable_states"]["x"] - run["states"]["x"]).values.ravel()
    assert stats.kstest(errors, stats.logistic(0, 0.6).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"warmup": 10, "draws": 20},
        {"method": "smc2"},
        {"method": Importance, "likelihood": partial(PlainFilter, particles=1)},
    ],
    ids=["dram", "smc2", "all three"],
)
def test_a_new_observation_gives_its_exact_posterior(options):
    assert_normal_draws(level(torchbgc.sample(Heavy, CENSORED, paths=0, **options)), *heavy_posterior(), 500)


class Counts(torchbgc.Observation):
    """It has no `log_cdf`."""

    def log_prob(self, y, state, v):
        return y * state - state.exp() - (y + 1).lgamma() + 0 * state.atan()

    def sample(self, state, v, noise):
        return state.exp().round()


class Counted(Relaxing):
    observed = {"x": Counts()}


def test_an_observation_that_the_kernels_lack_falls_back_and_stays_right():
    counts = {"time": [1, 3], "x": [2, 5]}
    with pytest.warns(torchbgc.TorchbgcWarning, match="atan"):
        run = torchbgc.filter(Counted, counts, params={"level": 2}, start=0)
    means = np.exp(2 * (1 - np.exp(-0.3 * np.array([1, 3]))))
    assert run.facts["log_likelihood"] == pytest.approx(stats.poisson(means).logpmf([2, 5]).sum(), abs=1e-4)
    assert run.summary().scores.empty


def test_what_an_observation_cannot_do_is_named():
    with pytest.raises(InputError, match="censored, so its Counts needs a `log_cdf`"):
        torchbgc.filter(Counted, CENSORED)
    with pytest.raises(InputError, match="needs Gaussian errors, and x"):
        torchbgc.filter(Heavy, OBS, method="ukf")
    with pytest.raises(InputError, match="its LogisticError takes none"):
        torchbgc.simulate(Heavy, design=torchbgc.Design(errors={"x": 1}))
    with pytest.raises(ModelError, match=r"(?s)logistic_error.py, line \d+.*Did you mean 'sigma'"):
        torchbgc.filter(Heavy()._with(observed={"x": LogisticError("sigm")}), OBS)


def test_a_variance_that_another_observation_reads_is_not_drawn_as_conjugate():
    class Shared(Relaxing):
        parameters = {**Relaxing.parameters, "sigma": torchbgc.Parameter(InverseGamma(3.0, 1.0), lower=0)}
        states = {"x": torchbgc.State(positive=False), "y": torchbgc.State(positive=False)}
        observed = {"x": torchbgc.NormalError(variance="sigma"), "y": LogisticError("sigma")}

        def diagnose(self, v):
            return {"y": v.x}

    data = OBS.assign(y=OBS["x"] + 2)
    run = torchbgc.sample(Shared, data, warmup=10, draws=20, paths=0)
    levels, sigmas = (axis.ravel() for axis in np.meshgrid(np.linspace(-2, 6, 300), np.linspace(0.05, 6, 300)))
    x = np.outer(levels, 1 - np.exp(-0.3 * OBS["time"]))
    log = stats.norm(x, np.sqrt(sigmas[:, None])).logpdf(data["x"]) + stats.logistic(x, sigmas[:, None]).logpdf(
        data["y"]
    )
    weights = np.exp(log.sum(1)) * stats.norm(0, 2).pdf(levels) * stats.invgamma(3).pdf(sigmas)
    mean = np.average(np.log(sigmas), weights=weights)
    sd = np.sqrt(np.average((np.log(sigmas) - mean) ** 2, weights=weights))
    assert_normal_draws(np.log(run["posterior"]["sigma"].values.ravel()), mean, sd, 500)


class Unconstrained(Importance):
    def finish(self, state, context):
        outcome = super().finish(state, context)
        return replace(outcome, draws=self.space.unconstrain(outcome.draws))


class Unchecked(Importance):
    def finish(self, state, context):
        return replace(super().finish(state, context), checks=[])


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": Unchecked}, "has no checks"),
        ({"method": Unconstrained, "priors": {"level": "HalfNormal(2)"}}, "level are NaN, or lie beyond"),
        ({"method": Importance, "draws": 200}, "draws count. Take more"),
        ({"method": Importance, "likelihood": "unscented"}, "likelihood is an approximation"),
    ],
)
def test_a_run_is_trusted_only_if_it_has_checks_and_they_pass(options, words):
    (problem,) = torchbgc.sample(Linear, OBS, paths=0, **options).summary().problems
    assert words in problem


class Unfinished(Method):
    name = "unfinished"
    state_type = Weighed

    def __init__(self, likelihood, effort):
        pass


class Untyped(Importance):
    state_type = dict


class Flat(Importance):
    def finish(self, state, context):
        return Outcome(state.values[0])


class OnlyFree(Importance):
    def step(self, state, context):
        context.evaluate(self.likelihood, self.space.draw(context.source, 5))


class Overconfident(PlainFilter):
    accuracy = "exact"


class Empty(Likelihood):
    pass


class Bare(PlainFilter):
    def __call__(self, parameters, keys):
        return super().__call__(parameters, keys).log_likelihood


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": Unfinished}, "Unfinished has no `init`"),
        ({"method": Untyped}, "A state is a NamedTuple"),
        ({"method": Flat, "draws": 1}, r"must be \[chains, draws, 1 free parameters\]"),
        ({"method": OnlyFree}, r"must be \[sets, 2\], with the fixed ones too"),
        ({"likelihood": Overconfident}, "gave two values for the same parameters"),
        ({"likelihood": Empty}, "Empty has no `__init__`"),
        ({"likelihood": PlainFilter(None)}, "Give the class PlainFilter"),
        ({"likelihood": PlainFilter, "particles": 5}, "are for the likelihood `particle`"),
        ({"likelihood": Bare}, "Bare must return an Evaluation"),
        ({"likelihood": "particel"}, "Did you mean 'particle'"),
        ({"likelihood": "profiles"}, "Linear is not a water column"),
        ({"likelihood": PlainFilter, "method": "dram"}, "DRAM needs a likelihood with no noise"),
        ({"likelihood": PlainFilter, "method": "smc2"}, "one observation at a time"),
    ],
)
def test_a_piece_that_does_not_fit_is_named(options, words):
    with pytest.raises(InputError, match=words):
        torchbgc.sample(Linear, OBS, **options)


def test_a_run_is_extended_but_not_under_another_likelihood():
    run = partial(torchbgc.sample, Linear, OBS, method=Importance, paths=0)
    run(likelihood=PlainFilter, draws=400, output="run.nc")
    with pytest.raises(InputError, match=r"likelihood \(PlainFilter then, particle now\)"):
        run(draws=800, output="run.nc", resume=True)
    with pytest.raises(InputError, match=r"likelihood's particles \(32 then, 8 now\)"):
        run(likelihood=partial(PlainFilter, particles=8), draws=800, output="run.nc", resume=True)
    longer = run(likelihood=PlainFilter, draws=800, output="run.nc", resume=True)
    xr.testing.assert_equal(longer["posterior"], run(likelihood=PlainFilter, draws=800)["posterior"])


def test_a_released_checkpoint_is_not_resumed_under_another_likelihood():
    for path in (ROOT / "tests" / "stored").glob("format-1.nc*"):
        shutil.copy(path, ".")
    with np.load("format-1.nc.checkpoint") as archive:
        entries = dict(archive)
    entries["header"] = str(entries["header"]).replace('"particles": 20', '"particles": null')
    with open("format-1.nc.checkpoint", "wb") as file:
        np.savez(file, **entries)
    with pytest.raises(InputError, match="particle then, PlainFilter now"):
        torchbgc.sample(Linear, OBS, likelihood=PlainFilter, warmup=4, output="format-1.nc", resume=True)


def test_a_run_is_not_resumed_under_an_edited_density():
    """The two agree where the measurement equals the state."""

    class Wider(LogisticError):
        def log_prob(self, y, state, v):
            return super().log_prob((y + state) / 2, state, v)

    run = partial(torchbgc.sample, obs=OBS, method=Importance, draws=1, paths=0, output="run.nc")
    run(Heavy)
    with pytest.raises(InputError, match="these differ: observations"):
        run(Heavy()._with(observed={"x": Wider("sigma")}), resume=True)


def test_an_observation_on_torch_distributions_is_told_not_to_validate():
    class Validating(Counts):
        validate = True

        def log_prob(self, y, state, v):
            return Poisson(state.exp(), validate_args=self.validate).log_prob(y)

    model = Counted()._with(observed={"x": Validating()})
    run = partial(torchbgc.sample, model, {"time": [0, 3], "x": [2, 5]}, method=Importance, paths=0)
    with pytest.raises(ModelError, match="validate_args=False"):
        run()
    Validating.validate = False
    with pytest.warns(torchbgc.TorchbgcWarning, match="slower torch back end"):
        assert run().summary().trusted


def test_an_observation_is_never_passed_over_in_silence():
    class Replaced(torchbgc.NormalError):
        log_prob = LogisticError.log_prob
        scale = "sigma"

    with pytest.raises(InputError, match="needs Gaussian errors"):
        torchbgc.filter(Linear()._with(observed={"x": Replaced(1.0)}), OBS, method="ukf")
    with pytest.raises(ModelError, match="must be a Profile"):
        torchbgc.simulate(torchbgc.load_model("column")._with(observed={"N": Counts()}))
    with pytest.warns(torchbgc.TorchbgcWarning, match="`observed` table of hab is not used"):
        torchbgc.simulate(torchbgc.load_model("hab", weeks=2)._with(observed={"density": Counts()}))
