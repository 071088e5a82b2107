"""Thin commands over the public API. Nothing heavy is imported until a command runs."""
