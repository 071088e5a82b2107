"""Particle filter, resampling, smoothers and the unscented Kalman filter."""
