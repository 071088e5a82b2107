"""Models bound to their host, forcing and observations: a box, a water column or a network."""

from torchbgc.modelling.observation import Prediction
from torchbgc.systems.base import Measurement, System

__all__ = ["Measurement", "Prediction", "System"]
