"""The public API, which the package hands out as `torchbgc.<name>`. Figures are in `torchbgc.plots`."""

from torchbgc.data.connectivity import Polygons
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, ModelError, TorchbgcWarning
from torchbgc.inference.compute import Compute
from torchbgc.model.base import Forcing, Model, State
from torchbgc.model.column import ColumnModel, Profile
from torchbgc.model.drift import Autoregressive, RandomWalk
from torchbgc.model.network import NetworkModel
from torchbgc.model.noise import Noise
from torchbgc.model.observation import LogNormalError, NormalError
from torchbgc.model.priors import Flat, Parameter, log_normal
from torchbgc.plots.report import report
from torchbgc.results.run import Run, open_run
from torchbgc.results.summary import Summary
from torchbgc.workflows.commands import filter, fit, forecast, sample, simulate
from torchbgc.workflows.demo import demo
from torchbgc.workflows.describing import describe
from torchbgc.workflows.doctor import doctor
from torchbgc.workflows.loading import load_model
from torchbgc.workflows.pieces import inspect, log_posterior, profile_cost, standardise
from torchbgc.workflows.simulating import Design
from torchbgc.workflows.twins import twin

# fmt: off
__all__ = [
    "demo", "describe", "doctor", "filter", "fit", "forecast", "inspect", "report", "sample", "simulate",
    "twin", "load_model", "log_posterior", "open_run", "profile_cost", "standardise",
    "Compute", "Design", "Polygons", "Reading", "Run", "Summary",
    "Model", "ColumnModel", "NetworkModel", "Forcing", "Noise", "Parameter", "Profile", "State",
    "Autoregressive", "RandomWalk", "LogNormalError", "NormalError", "Flat", "log_normal",
    "InputError", "ModelError", "TorchbgcWarning",
]
# fmt: on
