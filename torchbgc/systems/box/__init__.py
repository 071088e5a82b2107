"""A well-mixed box: states that follow an ODE between draws of noise."""
