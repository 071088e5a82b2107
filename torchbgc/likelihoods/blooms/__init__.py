"""The exact density of a network's hidden history, and the kernels that move it."""
