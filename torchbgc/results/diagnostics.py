"""Convergence statistics and scores, on plain arrays."""

import numpy as np

from torchbgc.quiet import quietly

#: Each chain is split in two, and an autocorrelation needs four draws of each half.
FEWEST_TO_COMPARE = 8


def convergence(
    draws: np.ndarray, names: tuple[str, ...] = ("r_hat", "ess_bulk", "ess_tail", "mcse")
) -> dict[str, np.ndarray]:
    """Rank-normalised split R-hat, ESS and Monte Carlo error, for draws as [chains, draws, parameters]."""
    from arviz_stats.base import array_stats

    chains, count, size = draws.shape
    if count < FEWEST_TO_COMPARE:
        return {name: np.full(size, np.nan) for name in names}
    with quietly():
        halves = draws if chains > 1 else draws[:, : count // 2 * 2].reshape(2, count // 2, size)
        axes = {"chain_axis": 0, "draw_axis": 1}
        statistics = {
            "r_hat": lambda: array_stats.rhat(halves, **axes),
            "ess_bulk": lambda: array_stats.ess(draws, method="bulk", **axes),
            "ess_tail": lambda: array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
            "mcse": lambda: array_stats.mcse(draws, method="mean", **axes),
        }
        return {name: statistics[name]() for name in names}


def geweke(draws: np.ndarray) -> np.ndarray:
    """The p-value for equal means in the first tenth and the last half of the chains (Geweke 1992)."""
    from arviz_stats.base import array_stats
    from scipy.special import ndtr

    early, late = draws[:, : draws.shape[1] // 10], draws[:, draws.shape[1] // 2 :]
    if early.shape[1] < 8:
        return np.full(draws.shape[2], np.nan)
    with quietly():
        errors = [array_stats.mcse(part, method="mean", chain_axis=0, draw_axis=1) for part in (early, late)]
        return 2 * ndtr(-np.abs(early.mean((0, 1)) - late.mean((0, 1))) / np.hypot(*errors))


def longest_stay(values: np.ndarray) -> tuple[int, int]:
    """The chain of [chains, draws] that went longest without moving, and for how many draws."""
    stays = [np.diff(np.flatnonzero(np.r_[True, np.diff(chain) != 0, True])).max() for chain in values]
    return int(np.argmax(stays)), int(max(stays))


def crps(ensemble: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of [members, cases], in its fair form. Lower is better."""
    ordered = np.sort(ensemble[np.isfinite(ensemble).all(1)], axis=0)
    count = len(ordered)
    weights = (2 * np.arange(count) - count + 1) / (count * max(count - 1, 1))
    return np.abs(ordered - observed).mean(0) - weights @ ordered
