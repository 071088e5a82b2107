"""A Gaussian approximation of a box model given its data: a likelihood of its own, and a guide for particles."""
