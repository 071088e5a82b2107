"""Likelihoods: functions of a batch of parameter sets and keys."""

from torchbgc.likelihoods.base import Evaluation, Likelihood

__all__ = ["Evaluation", "Likelihood"]
