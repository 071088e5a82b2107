"""How often the check of fit raises an alarm: on data from the model, and on data that were spoilt."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from common import run_parts
from torch.distributions import LogNormal, Normal

import torchbgc as bgc

QUIET = {"progress": False, "compute": bgc.Compute(threads=1)}
#: A table of values does not say when the run that made them began.
FROM_0 = {"start": 0, "paths": 0, **QUIET}


class Cauchy(bgc.Observation):
    def log_prob(self, y, state, v):
        return -torch.log(torch.pi * v.sigma * (1 + ((y - state) / v.sigma) ** 2))

    def sample(self, state, v, noise):
        return state + v.sigma * noise.normal() / noise.normal()


class Steady(bgc.Model):
    """x relaxes towards `level`."""

    parameters = {
        "level": bgc.Parameter(Normal(5.0, 1.0)),
        "sigma": bgc.Parameter(LogNormal(-1.0, 1.0), lower=0),
    }
    states = {"x": bgc.State(positive=False)}
    observed = {"x": bgc.NormalError("sigma")}

    def initial(self, v, noise):
        return {"x": 4.0}

    def rates(self, v):
        return {"x": 0.3 * (v.level - v.x)}


class Kicked(Steady):
    def before_step(self, v, noise):
        return {"x": v.x + 0.5 * noise.normal()}


class HeavyErrors(Kicked):
    observed = {"x": Cauchy()}


class Skewed(Steady):
    """Its states scatter over decades."""

    states = {"x": bgc.State()}
    observed = {"x": bgc.LogNormalError("sigma")}

    def before_step(self, v, noise):
        return {"x": v.x * torch.exp(noise.normal())}


class Jumping(Kicked):
    """On one day in 200 it jumps by 20 times its usual kick."""

    def before_step(self, v, noise):
        return {"x": v.x + 0.5 * noise.normal() * torch.where(noise.uniform() < 0.005, 20.0, 1.0)}


def alarmed(run: bgc.Run) -> bool:
    summary = run.summary()
    return any("The worst is at" in problem for problem in summary.problems)


def series(model: type[bgc.Model], count: int, seed: int, truth: dict[str, float]) -> pd.DataFrame:
    run = bgc.simulate(model, params=truth, design=bgc.Design({"x": 1}), end=count, seed=seed, **QUIET)
    x = run["observed_data"]["x"][-count:]
    return pd.DataFrame({"time": x["time_x"].values, "x": x.values})


def from_the_prior(seed: int) -> dict[str, float]:
    z = np.random.default_rng(seed).standard_normal(2)
    return {"level": 5 + z[0], "sigma": float(np.exp(z[1] - 1))}


def sampled(model: type[bgc.Model], data: pd.DataFrame, seed: int) -> bgc.Run:
    particles = None if model is Steady else 128
    return bgc.sample(model, data, particles=particles, chains=4, warmup=20, draws=20, seed=seed, **FROM_0)


def filters() -> None:
    """False alarms of `filter` at the true parameters. Each also runs with its lower half censored."""
    models = (Steady, Kicked, HeavyErrors, Skewed, Jumping)
    for model, (count, seeds) in itertools.product(models, ((3, 50), (30, 50), (300, 15), (3000, 3))):
        alarms = runs = 0
        for seed in range(seeds):
            truth = from_the_prior(seed)
            data = series(model, count, seed, truth)
            limits = [{}] if model is HeavyErrors else [{}, {"x": abs(truth["level"])}]
            for limit in limits:
                options = {"reading": bgc.Reading(detection_limit=limit), "particles": 256}
                alarms += alarmed(bgc.filter(model, data, params=truth, seed=seed, **options, **FROM_0))
                runs += 1
        print(f"{model.__name__}, {count} values: {alarms} of {runs}")


def samplers() -> None:
    """False alarms of `sample`, with the level and the error inferred."""
    seeds = range(30)
    for model, count in itertools.product((Steady, Kicked), (3, 12, 60)):
        data = [series(model, count, seed, from_the_prior(seed)) for seed in seeds]
        alarms = sum(alarmed(sampled(model, data[seed], seed)) for seed in seeds)
        print(f"{model.__name__}, {count} values: {alarms} of {len(seeds)}")


def power() -> None:
    """Alarms on 40 spoilt values: of `filter` at the true parameters, and of `sample`."""
    count = 40
    seeds = range(8)
    truth = {"level": 5.0, "sigma": 0.4}
    one = np.arange(count) == count // 2
    faults: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "one value 5 too high": lambda x: x + 5 * one,
        "one value times 10": lambda x: x + 9 * x * one,
        "all times 14": lambda x: x * 14,
        "all over 1,000": lambda x: x / 1000,
        "the later half 3 too high": lambda x: x + 3 * (np.arange(count) >= count // 2),
    }
    for model, (fault, spoil) in itertools.product((Steady, Kicked), faults.items()):
        by_filter = by_sample = 0
        for seed in seeds:
            data = series(model, count, seed, truth)
            data["x"] = spoil(data["x"].to_numpy())
            by_filter += alarmed(bgc.filter(model, data, params=truth, particles=256, **FROM_0))
            by_sample += alarmed(sampled(model, data, seed))
        print(f"{model.__name__}, {fault}: filter {by_filter}, sample {by_sample}, of {len(seeds)}")


def hosts() -> None:
    """Twins of the column and of blooms, as they are and with one value a million times too high."""
    models = {
        "column": (bgc.load_model("column", trajectories=4, layers=8, size_classes=3), {}, "Chla"),
        "hab": (bgc.load_model("hab", polygons=6, weeks=100), {"mu0": -3}, "density"),
    }
    seeds = range(6)
    for name, (model, truth, variable) in models.items():
        alarms = np.zeros(2, int)
        for seed in seeds:
            data = bgc.simulate(model, params=truth, seed=seed, **QUIET)
            alarms[0] += alarmed(bgc.fit(model, data, restarts=1, steps=300, **QUIET))
            values = data["observed_data"][variable]
            data.tree["observed_data"][variable] = values.where(values < values.max(), values * 1e6)
            alarms[1] += alarmed(bgc.fit(model, data, restarts=1, steps=300, **QUIET))
        print(f"{name}: {alarms[0]} as they are, {alarms[1]} spoilt, of {len(seeds)}")


if __name__ == "__main__":
    run_parts(filters, samplers, power, hosts)
