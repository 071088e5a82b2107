"""The Gibbs sampler and the variational fit of a bloom network."""
