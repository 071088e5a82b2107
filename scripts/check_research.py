"""The research tools against exact answers, and `fit` against a long run of `sample`."""

import sys
from pathlib import Path

import numpy as np
from common import SEEDS, run_parts, station_papa
from scipy import optimize

import torchbgc
from torchbgc.results.pointwise import left_out

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.research import exact  # noqa: E402
from tests.research.test_fit import profile_ends  # noqa: E402
from tests.research.test_ranking import DESIGNS, TIMES  # noqa: E402
from tests.research.test_sobol import ISHIGAMI, Ishigami  # noqa: E402
from tests.support import OBS, Linear, exact_log_likelihood  # noqa: E402

QUIET = {"progress": False}


def gradients() -> None:
    """Those of the Gaussian filter on Station Papa, against differences with ten times the step."""
    function = torchbgc.likelihood("npzd", method="gaussian", **station_papa())
    worst = 0.0
    for factors in np.random.default_rng(0).lognormal(0, 0.2, (8, len(function.names))):
        at = function.typical.numpy() * factors
        steps = 1e-4 * np.diag(at)
        wide = (function(at + steps) - function(at - steps)) / 2e-4
        worst = max(worst, abs(function.value_and_gradient(at)[1] * at - wide).max() / abs(wide).max())
    print(f"At 8 points, the largest gap is {worst:.1e} of the largest slope.")


def linear() -> None:
    """A linear-Gaussian model with nine observations."""

    def log_likelihood(level: float, sigma: float) -> float:
        return exact_log_likelihood(level, sigma=sigma)

    best = optimize.minimize(lambda at: -log_likelihood(*at), [1, 0.5]).x
    run = torchbgc.fit(Linear, OBS, method="mle", priors={"sigma": "LogNormal(0, 1)"}, **QUIET)
    found = run.summary().table.loc["level", ["estimate", "2.5%", "97.5%"]].to_numpy()
    print(
        "The level and its interval:",
        found,
        "exact",
        [best[0], *profile_ends(log_likelihood, best, [(-5, 7), (0.01, 5)])],
    )

    for sigma in (0.6, 1.5):
        for command in (torchbgc.sample, torchbgc.fit):
            run = command(Linear, OBS, params={"sigma": sigma}, **QUIET)
            terms = run["log_likelihood"]["observed"].values.reshape(-1, len(OBS))
            print(
                f"{command.__name__}, sigma {sigma}: log evidence {run.facts['log_evidence']:.4f} +- "
                f"{run.facts['log_evidence_se']:.4f}, exact {exact_log_likelihood(0, 2, sigma):.4f}; "
                f"LOO {left_out(terms)[0].sum():.3f}, exact {exact.left_out(sigma).sum():.3f}; one-step "
                f"{run['one_step_scores']['score'].sum().item():.3f}, "
                f"exact {exact.one_step_scores(sigma).sum():.3f}"
            )

    run = torchbgc.rank_designs(
        Linear, DESIGNS, of=["level", "x"], ahead="x", start=0, end=10, until=13, **QUIET
    )
    for name, row in run.summary().scores.iterrows():
        sigma = 0.1 if "sharp" in name else 0.6
        wanted = [
            exact.narrowing(TIMES[name], some, sigma).mean() for some in ([1000], range(11), range(11, 14))
        ]
        print(f"{name}: narrowing {row['narrowing']:.4f} +- {row['se']:.4f}, exact {np.mean(wanted):.4f}")


def ishigami() -> None:
    """Its six indices at the default samples, and how often 1,024 samples' intervals hold them."""

    def indices(**options: int) -> np.ndarray:
        run = torchbgc.sensitivity(Ishigami, of="f", end=1, **QUIET, **options)
        return np.concatenate([run[order]["f"].isel(time=0) for order in ISHIGAMI], axis=1)

    wanted = np.concatenate(list(ISHIGAMI.values()))
    print(indices()[0].round(4), "exact", wanted.round(4))
    held = [
        (low <= wanted) & (wanted <= high)
        for _, low, high in (indices(samples=1024, seed=n) for n in range(50))
    ]
    print(f"{np.mean(held):.1%} of 300 intervals hold the exact index, and 95% should.")


def papa() -> None:
    """`fit npzd` on Station Papa, against 32,000 draws of `sample`, and against its default run."""
    long = torchbgc.sample("npzd", draws=8000, paths=0, seed=11, **station_papa(), **QUIET).summary().table
    for seed in SEEDS:
        fitted = torchbgc.fit("npzd", seed=seed, **station_papa(), **QUIET)
        usual = torchbgc.sample("npzd", paths=0, seed=seed, **station_papa(), **QUIET).summary().table
        pairs = {"fit on the long run": (fitted.summary().table, long), "sample on the long run": (usual, long)}
        for name, (own, reference) in (pairs | {"fit on sample": (fitted.summary().table, usual)}).items():
            gaps = ((own["mean"] - reference["mean"]) / reference["sd"]).abs()
            ratios = own["sd"] / reference["sd"]
            print(
                f"seed {seed}, {name}: means within {gaps.max():.2f} SD, "
                f"SDs {ratios.min():.2f} to {ratios.max():.2f}"
            )
        print(f"  Pareto k {fitted.facts['pareto_k']}, trusted {fitted.summary().trusted}")


if __name__ == "__main__":
    run_parts(gradients, linear, ishigami, papa)
