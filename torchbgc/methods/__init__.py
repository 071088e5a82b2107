"""Samplers and fits, and the driver that runs them."""

from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status

__all__ = ["Check", "Context", "Effort", "Method", "Outcome", "Status"]
