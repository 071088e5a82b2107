"""Models bound to their host, forcing and observations: a box, a water column or a network."""
