"""Vectors in a model. Each is taken apart into its elements, so that all else sees only scalars."""
