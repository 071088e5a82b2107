"""Bounded least squares from several starts, with Jacobians by forward-mode autograd."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.profiles import ProfileCost
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress

_UNFINISHED, _CONVERGED, _OUT_OF_STEPS = 0, 1, 2


class Box:
    """Each parameter's range as [0, 1], on the log scale where the range is positive."""

    def __init__(self, space: ParameterSpace) -> None:
        ranges, tails = [], torch.tensor([0.001, 0.999], dtype=torch.float64)
        for parameter in space.free.values():
            bounded = all(map(math.isfinite, parameter.bounds))
            ranges.append(parameter.bounds if bounded else parameter.quantile(tails).tolist())
        ends = torch.tensor(ranges, dtype=torch.float64, device=space.device).T
        self.logarithmic = ends[0] > 0
        self.low, self.high = torch.where(self.logarithmic, ends.log(), ends)

    def values(self, unit: Any) -> Tensor:
        scaled = self.low + torch.as_tensor(unit, device=self.low.device) * (self.high - self.low)
        return torch.where(self.logarithmic, torch.exp(scaled * self.logarithmic), scaled)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        return ((self.high - self.low) * torch.where(self.logarithmic, self.values(unit), 1.0)).cpu().numpy()

    def unit(self, values: Tensor) -> np.ndarray:
        return (
            ((torch.where(self.logarithmic, values.log(), values) - self.low) / (self.high - self.low))
            .cpu()
            .numpy()
        )


def jacobian(cost: ProfileCost, box: Box, unit: np.ndarray) -> np.ndarray:
    """Every column in one batched pass."""
    eye = torch.eye(len(unit), dtype=torch.float64, device=box.low.device)
    with forward_ad.dual_level():
        points = forward_ad.make_dual(eye.new_tensor(unit).expand_as(eye).clone(), eye)
        return forward_ad.unpack_dual(cost.residuals(box.values(points))).tangent.T.cpu().numpy()


class _Stop(Exception):
    pass


def descend(
    cost: ProfileCost, start: np.ndarray, steps: int, improved: Callable[[np.ndarray], None] | None = None
) -> np.ndarray:
    """One descent by SciPy's trust-region reflective method. Returns the point, its cost, and a status."""
    from scipy.optimize import least_squares

    box, best = Box(cost.space), np.r_[start, np.inf, _UNFINISHED]

    def residuals(unit: np.ndarray) -> np.ndarray:
        found = cost.residuals(box.values(unit)[None])[0].nan_to_num(1e3, 1e3, -1e3).cpu().numpy()
        if np.mean(found**2) < best[-2]:
            best[:-1] = *unit, np.mean(found**2)
            if improved:
                improved(best)
        return found

    result = least_squares(
        residuals,
        start.clip(1e-3, 1 - 1e-3),
        lambda unit: np.nan_to_num(jacobian(cost, box, unit)),
        (0, 1),
        ftol=1e-4,
        xtol=1e-5,
        max_nfev=steps,
    )
    return np.r_[result.x, np.mean(result.fun**2), _CONVERGED if result.success else _OUT_OF_STEPS]


class Estimate(NamedTuple):
    unit: np.ndarray
    covariance: np.ndarray
    converged: bool
    #: The cost that each start reached.
    costs: np.ndarray


def covariance(cost: ProfileCost, slopes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """A sandwich estimate, since the weights are not the errors' true inverse variances.

    Errors are taken as independent within each variable. With 20 events or more, they may instead be
    correlated within an event, if that gives wider intervals.
    """
    (count, size), events = slopes.shape, cost.table["event"].to_numpy()
    information = slopes.T @ slopes
    bread = np.linalg.inv(information + (1e-12 * information.trace() + 1e-30) * np.eye(size))
    variances = np.concatenate(
        [np.full(len(rows), np.mean(residuals[rows] ** 2)) for rows in cost.rows.values()]
    )
    options = [bread @ (slopes.T * variances) @ slopes @ bread * count / max(count - size, 1)]
    if (groups := events.max() + 1) >= max(20, 2 * size):
        scores = np.stack([np.bincount(events, column * residuals) for column in slopes.T])
        options.append(bread @ scores @ scores.T @ bread * groups / (groups - 1))
    widest = max(options, key=lambda matrix: np.log(matrix.diagonal() + 1e-300).sum())
    return widest + np.diag(
        1e6 * (information.diagonal() <= 1e-12 * information.trace())
    )  # no effect on the data at all


def fit_profiles(
    cost: ProfileCost,
    restarts: int,
    steps: int,
    seed: int,
    checkpoint: Checkpoint,
    identity: Mapping[str, Any],
    progress: Progress,
) -> Estimate:
    """The first start is the parameters' own values.

    Starts use one trajectory an event; the best then uses all.
    """
    from scipy.stats import qmc

    box, rough, size = Box(cost.space), cost.nearest_only(), len(cost.names)
    if len(cost.table) <= size:
        raise InputError(f"{len(cost.table)} values cannot determine {size} parameters. Fix some with --set.")
    scattered = 0.15 + 0.7 * qmc.LatinHypercube(
        size, seed=int(random_source(seed, "starts").integers(2**31))
    ).random(restarts)
    starts = np.vstack([box.unit(cost.space.typical()).clip(0, 1), scattered])
    fresh = np.column_stack([starts, np.full(len(starts), np.inf), np.zeros(len(starts))])
    runs = (checkpoint.load({**identity, "restarts": restarts}) or {"runs": fresh})[
        "runs"
    ]  # the last row is the final descent
    runs[-1, -1] %= _OUT_OF_STEPS
    with progress.bar() as show, checkpoint.guarding():

        def improved(best: np.ndarray) -> None:
            runs[n] = best
            if checkpoint.due:
                checkpoint.save({"runs": runs})
            if checkpoint.interrupted:
                raise _Stop

        try:
            waiting = [n for n in range(restarts) if runs[n, -1] == _UNFINISHED]
            if cost.compute.scheduler is not None and waiting:
                runs[waiting] = cost.compute.map(descend, rough, [(runs[n, :size], steps) for n in waiting])
            for n in np.flatnonzero(runs[:, -1] == _UNFINISHED).tolist():
                show(
                    f"Descending from start {n + 1} of {restarts}" if n < restarts else "Refining the best",
                    n,
                    restarts + 1,
                )
                start = runs[runs[:-1, -2].argmin() if n == restarts and runs[n, -2] == np.inf else n, :size]
                runs[n] = descend(cost if n == restarts else rough, start.copy(), steps, improved)
        except _Stop:
            pass
        checkpoint.save({"runs": runs})
    best = runs[-1] if np.isfinite(runs[-1, -2]) else runs[runs[:, -2].argmin()]
    residuals = cost.residuals(box.values(best[:size])[None])[0].cpu().numpy()
    if not np.isfinite(residuals).all():
        raise InputError(
            "The model gives values that are not finite from every start. Check the parameters and the forcing."
        )
    return Estimate(
        best[:size],
        covariance(cost, jacobian(cost, box, best[:size]), residuals),
        best[-1] == _CONVERGED,
        runs[:-1, -2],
    )
