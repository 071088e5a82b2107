"""Runge-Kutta and Rosenbrock methods, and step control."""
