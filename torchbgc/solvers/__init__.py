"""Runge-Kutta tableaus and step control."""
