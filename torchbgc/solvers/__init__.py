"""Runge-Kutta steps with error control, the back ends that run them, and vertical transport."""
