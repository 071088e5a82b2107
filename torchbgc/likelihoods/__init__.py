"""Likelihoods: functions of a batch of parameter sets and keys."""
