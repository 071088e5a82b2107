"""The particle filter inside kernels, so that a pass does not return to Python between observations."""
