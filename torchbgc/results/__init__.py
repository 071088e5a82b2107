"""Runs out: storage, checkpoints, diagnostics and progress."""
