"""A Gaussian approximation of a box model given its data: a likelihood, and a guide for particles."""
