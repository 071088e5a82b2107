"""Small posteriors whose answers are known, and which are hard in one way each."""

import numpy as np
import torch
from scipy import stats
from torch.distributions import Normal

import torchbgc


class Constants(torchbgc.Model):
    """The first row of data narrows each of its priors two hundredfold."""

    parameters = {f"mean_{name}": torchbgc.Parameter(Normal(0.0, 2.0)) for name in "xyz"}
    states = {name: torchbgc.State(positive=False) for name in "xyz"}
    observed = {name: torchbgc.NormalError(sd=0.01) for name in "xyz"}

    def initial(self, v, noise):
        return {name: v[f"mean_{name}"] for name in "xyz"}

    def rates(self, v):
        return dict.fromkeys("xyz", 0.0)


CONSTANTS = {"time": [0, 1], "x": [1.51, 1.49], "y": [-2.6, -2.61], "z": [0.3, 0.32]}
CONSTANTS_EVIDENCE = sum(
    stats.multivariate_normal(cov=1e-4 * np.eye(2) + 4).logpdf(CONSTANTS[n]) for n in "xyz"
)


class Squared(torchbgc.Model):
    """Only the square of `a` is seen, so there are two narrow modes. The prior favours the positive one."""

    parameters = {"a": torchbgc.Parameter(Normal(0.25, 1.0)), "b": torchbgc.Parameter(Normal(0.0, 1.0))}
    states = {name: torchbgc.State(positive=False) for name in "xy"}
    observed = {name: torchbgc.NormalError(sd=0.03) for name in "xy"}

    def initial(self, v, noise):
        return {"x": v.a**2, "y": v.b - v.a}

    def rates(self, v):
        return dict.fromkeys("xy", 0.0)


SQUARED = {"time": [0], "x": [2.0], "y": [0.1]}


def squared_answers():
    """The chance that `a` is positive, and the log evidence. `b` is integrated out exactly."""
    a, step = np.linspace(-3, 3, 60_001, retstep=True)
    density = (
        stats.norm(0.25, 1).pdf(a) * stats.norm(a**2, 0.03).pdf(2) * stats.norm(-a, np.hypot(1, 0.03)).pdf(0.1)
    )
    return density[a > 0].sum() / density.sum(), np.log(density.sum() * step)


class Misleading(torchbgc.Model):
    """A first value of 0 allows a = 2, and a = -2 only at odds of exp(-32). Later values show `a` itself."""

    parameters = {"a": torchbgc.Parameter(Normal(0.0, 3.0))}
    states = {"x": torchbgc.State(positive=False)}
    observed = {"x": torchbgc.NormalError(sd=0.05)}

    def initial(self, v, noise):
        return {"x": torch.sqrt((v.a**2 - 4) ** 2 + torch.where(v.a < 0, 0.16, 0.0))}

    def after_step(self, v, noise):
        return {"x": v.a}

    def rates(self, v):
        return {"x": 0.0}


MISLEADING = {"time": [0, 1], "x": [0.0, -2.0]}


def misleading_answers():
    """The mean and SD of `a`, and the log evidence."""
    a, step = np.linspace(-3, 3, 60_001, retstep=True)
    first = np.sqrt((a**2 - 4) ** 2 + 0.16 * (a < 0))
    density = stats.norm(0, 3).pdf(a) * stats.norm(first, 0.05).pdf(0) * stats.norm(a, 0.05).pdf(-2)
    mean = np.average(a, weights=density)
    return mean, np.average((a - mean) ** 2, weights=density) ** 0.5, np.log(density.sum() * step)


class Spike(torchbgc.Model):
    """The data favour a mode a thousand times narrower than the prior, in the middle of it."""

    parameters = {"a": torchbgc.Parameter(Normal(0.0, 1.0))}
    states = {"x": torchbgc.State(positive=False)}
    observed = {"x": torchbgc.NormalError(sd=0.7)}

    def initial(self, v, noise):
        return {"x": 3 * torch.exp(-((v.a / 0.001) ** 2))}

    def rates(self, v):
        return {"x": 0.0}


SPIKE = {"time": [0], "x": [3.0]}


def spike_share():
    """The chance that `a` is within 0.003 of 0."""
    a = np.linspace(-6, 6, 1_200_001)
    density = stats.norm.pdf(a) * stats.norm(3 * np.exp(-((a / 0.001) ** 2)), 0.7).pdf(3)
    return density[np.abs(a) < 0.003].sum() / density.sum()


class Mirrored(torchbgc.Model):
    """A walk is seen only as its square, so its paths have two modes. The prior favours the positive one."""

    parameters = {"kick": torchbgc.Parameter(torch.distributions.Uniform(0.05, 0.5))}
    states = {name: torchbgc.State(positive=False) for name in "xy"}
    observed = {"y": torchbgc.NormalError(sd=0.3)}

    def initial(self, v, noise):
        return {"x": 0.5 + 2 * noise.normal()}

    def before_step(self, v, noise):
        return {"x": v.x + v.kick * noise.normal()}

    def rates(self, v):
        return {"x": 0.0}

    def diagnose(self, v):
        return {"y": v.x * v.x}


MIRRORED = {"time": np.arange(20), "y": (3 + 0.3 * np.sin(np.arange(20))) ** 2}
#: The chance that the walk is negative, from the start's density at -3 and at 3.
MIRRORED_SHARE = 1 / (1 + stats.norm(0.5, 2).pdf(3) / stats.norm(0.5, 2).pdf(-3))
