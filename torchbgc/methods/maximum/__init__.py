"""Maximum likelihood, with intervals from the profile of each parameter."""
