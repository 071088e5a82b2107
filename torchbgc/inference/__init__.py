"""PMMH, DRAM, SMC squared, variational inference and least squares."""
