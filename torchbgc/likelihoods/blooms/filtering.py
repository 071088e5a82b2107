"""Launch the network's particle filter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.likelihoods.blooms.filter_kernel import filter_kernel
from torchbgc.likelihoods.blooms.history import History, Landscape


class Filtered(NamedTuple):
    #: With the picked particle's in the stretch that was filtered. Its innovations have no pull.
    history: History
    #: [filters, weeks]: the log density of each week's counts without its constants, and the effective
    #: particles.
    increments: Tensor
    ess: Tensor


def filtered(
    landscape: Landscape,
    history: History,
    start: Tensor,
    weeks: range,
    particles: int,
    keys: Tensor,
    is_conditional: bool,
) -> Filtered:
    """From the masses `start` of the week before. The history's innovations must have no pull.

    If a spatial model's history has no shared effects, each particle draws its own, and none is kept.
    """
    density = landscape.density
    draws_effects = density.system.model.spatial and history.shared is None
    kernel = filter_kernel(draws_effects)
    filters, _, polygons = history.A.shape
    particles = math.ceil(particles / kernel.lanes) * kernel.lanes
    picked = history._replace(E=history.E.clone(), A=history.A.clone(), w=history.w.clone())
    found = Filtered(picked, torch.zeros_like(history.E), torch.zeros_like(history.E))

    def work(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(filters, *shape, dtype=dtype)

    buffers = {
        **landscape.growth,
        **landscape.chances,
        "numbers": landscape.numbers,
        "keys": keys,
        "start": start.contiguous(),
        "E": picked.E,
        "A": picked.A,
        "standard": picked.w,
        "increment": found.increments,
        "ess": found.ess,
        "masses": work(2, particles, polygons),
        "epochs": work(2, particles),
        "log_weights": work(particles),
        "sums": work(particles, dtype=torch.float64),
        "ancestors": work(len(weeks) + 1, particles, dtype=torch.int64),
        "leaving": work(polygons, kernel.lanes),
        "replayed": work(polygons, kernel.lanes),
    }
    if draws_effects:
        buffers["logits"] = landscape.logits.contiguous()
        buffers["sigma_shared"] = landscape.fields.named["sigma_shared"].contiguous()
        buffers["shared"] = work(polygons, kernel.lanes)
    sizes = {
        "first": weeks.start,
        "end": weeks.stop,
        "particles": particles,
        "is_conditional": int(is_conditional),
    }
    kernel(filters, density.system.target.threads, {**density.tables, **buffers, **sizes})
    return found


def filtered_throughout(landscape: Landscape, history: History, particles: int, keys: Tensor) -> Filtered:
    """From no mass in row 0. Here the increments are the whole log densities, in the counts' own units."""
    weeks = range(1, history.E.shape[1])
    found = filtered(
        landscape, history, torch.zeros_like(history.A[:, 0]), weeks, particles, keys, is_conditional=False
    )
    return found._replace(increments=found.increments + _constants(landscape))


def _constants(landscape: Landscape) -> Tensor:
    """What the kernel leaves out, as [sets, weeks]. It weighs only the mean of a cell's log counts."""
    system, tables = landscape.density.system, landscape.density.tables
    solver = system.solver
    rows, polygons, log_counts = (
        part[~solver.censored] for part in (solver.rows, solver.polygons, solver.log_counts)
    )
    cells = rows * system.polygons + polygons
    replicates, means = (torch.as_tensor(tables[name])[cells] for name in ("measurements", "mean_log_count"))
    of_eta, of_eps = landscape.sigma_eta[:, None].square(), landscape.sigma_eps[:, None].square()
    about_the_mean = (log_counts - means).square() / of_eps + torch.log(2 * math.pi * of_eps)
    of_the_mean = torch.log1p(replicates * of_eta / of_eps) / replicates  # a cell's counts share it
    jacobians = log_counts - solver.volumes[polygons].log()
    terms = -(about_the_mean + of_the_mean) / 2 - jacobians
    return terms.new_zeros(landscape.fields.shape[:2]).index_add(1, rows, terms)
