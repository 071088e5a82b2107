"""Figures of a run. Each function takes a run or its path, and returns a Matplotlib figure."""

from torchbgc.plots.blooms import plot_blooms, plot_map, plot_residency, plot_risk
from torchbgc.plots.columns import plot_layers, plot_profiles, plot_residuals, plot_sections
from torchbgc.plots.parameters import plot_elbo, plot_pairs, plot_parameters, plot_traces
from torchbgc.plots.research import plot_comparison, plot_designs, plot_likelihood, plot_sensitivity
from torchbgc.plots.states import plot_ess, plot_forcing, plot_states

__all__ = [
    "plot_blooms",
    "plot_comparison",
    "plot_designs",
    "plot_elbo",
    "plot_ess",
    "plot_forcing",
    "plot_layers",
    "plot_likelihood",
    "plot_map",
    "plot_pairs",
    "plot_parameters",
    "plot_profiles",
    "plot_residency",
    "plot_residuals",
    "plot_risk",
    "plot_sections",
    "plot_sensitivity",
    "plot_states",
    "plot_traces",
]
