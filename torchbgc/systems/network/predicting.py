"""A network's counts, given the densities [weeks, members, polygons] of some paths."""

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.noise import SourceNoise
from torchbgc.modelling.observation import LogNormalError, Prediction
from torchbgc.modelling.values import Values
from torchbgc.systems.network.system import NetworkSystem


def count_terms(system: NetworkSystem, density: Tensor, parameters: Tensor) -> Tensor:
    """Their log densities, as [members, counts]."""
    counts = system.network.counts
    value, censored, above = (
        torch.tensor(counts[name].to_numpy())[:, None] for name in ("value", "censored", "above")
    )
    return _prediction(system, density, parameters).log_likelihood(value, censored, above).T


def drawn_counts(
    system: NetworkSystem, density: Tensor, parameters: Tensor, source: np.random.Generator
) -> Tensor:
    """New ones, as [members, counts]."""
    prediction = _prediction(system, density, parameters)
    return prediction.sample(SourceNoise(source, like=prediction.state)).T


def _prediction(system: NetworkSystem, density: Tensor, parameters: Tensor) -> Prediction:
    counts = system.network.counts
    at_the_counts = density[counts["row"].tolist(), :, counts["polygon"].tolist()].double()
    v = Values(dict(zip(system.model.parameters, parameters.T, strict=True)))
    return Prediction(LogNormalError("sigma_eps"), at_the_counts, v)
