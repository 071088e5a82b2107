"""What a model declares: parameters and priors, states, forcing, observations and drift."""
