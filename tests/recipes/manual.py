"""The models of docs/own-model.md, as its recipes define them, and exact answers for linear ones."""

import ast

import numpy as np
import torch
from scipy import stats

import torchbgc
from tests.manual.pages import examples
from tests.support import ROOT


def recipe(name):
    """What the block with this class defines, up to and with that class."""
    (text,) = [one.text for one in examples(ROOT / "docs" / "own-model.md") if f"class {name}(" in one.text]
    body = ast.parse(text).body
    last = [getattr(statement, "name", None) for statement in body].index(name)
    names = {"torch": torch, "bgc": torchbgc, "text": text}
    exec(ast.unparse(body[: last + 1]), names)
    return names


def log_likelihood(model, obs, **options):
    return torchbgc.filter(model, obs, paths=0, progress=False, **options).facts["log_likelihood"]


def loadings(times, windows=0.0, level=0.0):
    """For `Linear` from time 0: x is 0 at 0 on average, and kicked at the start of each day.

    The rows are the means of x over these windows, and the columns its 61 standard normals and then its level.
    """
    times = np.asarray(times, dtype=float)[:, None]
    windows = np.broadcast_to(windows, times.shape[:1])[:, None]
    kicks = np.r_[0, np.arange(60)]
    sizes = np.r_[1, np.full(60, 0.5)]
    since, opened = times - kicks, (times - windows - kicks).clip(0)
    with np.errstate(all="ignore"):
        means = (np.exp(-0.3 * opened) - np.exp(-0.3 * since.clip(0))) / (0.3 * windows)
    instants = np.exp(-0.3 * since) * np.c_[np.ones(len(times)), since[:, 1:] > 0]
    decays = np.where(windows > 0, means, instants)
    return np.c_[sizes * decays, 1 - decays[:, :1]]


def exact_density(y, rows, sds, level, level_sd=0.0):
    scaled = rows * np.r_[np.ones(rows.shape[1] - 1), level_sd]
    return stats.multivariate_normal(level * rows[:, -1], scaled @ scaled.T + np.diag(np.square(sds))).logpdf(y)
