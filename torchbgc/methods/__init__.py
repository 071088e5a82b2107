"""Samplers and fits, and the driver that runs them."""
