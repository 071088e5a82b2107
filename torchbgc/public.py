"""The public API, which the package hands out as `torchbgc.<name>`. Figures are in `torchbgc.plots`."""

from torchbgc.api.compare import compare
from torchbgc.api.demo import demo
from torchbgc.api.describe import describe
from torchbgc.api.designs.command import rank_designs
from torchbgc.api.doctor import doctor
from torchbgc.api.filter import filter
from torchbgc.api.fit import fit
from torchbgc.api.forecast import forecast
from torchbgc.api.likelihood import likelihood
from torchbgc.api.loading import load_model
from torchbgc.api.outputs import add_outputs
from torchbgc.api.pieces import inspect, log_posterior, profile_cost, standardise
from torchbgc.api.sample import sample
from torchbgc.api.sensitivity import sensitivity
from torchbgc.api.simulate import simulate
from torchbgc.api.twin import twin
from torchbgc.compute import Compute
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, ModelError, TorchbgcWarning
from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.column import ColumnModel, Profile
from torchbgc.modelling.counts import NegativeBinomialCount, PoissonCount
from torchbgc.modelling.drift import Autoregressive, RandomWalk
from torchbgc.modelling.families import Flat, log_normal
from torchbgc.modelling.from_data import FromData
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import LogNormalError, NormalError, Observation
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.student import StudentTError
from torchbgc.modelling.weights import weights
from torchbgc.plots.report import report
from torchbgc.results.run import Run, open_run
from torchbgc.results.summary import Summary
from torchbgc.systems.box.design import Design
from torchbgc.systems.network.connectivity import Polygons

# fmt: off
__all__ = [
    "demo", "describe", "doctor", "filter", "fit", "forecast", "inspect", "report", "sample", "simulate",
    "twin", "compare", "likelihood", "rank_designs", "sensitivity",
    "add_outputs", "load_model", "log_posterior", "open_run", "profile_cost", "standardise",
    "Compute", "Design", "Polygons", "Reading", "Run", "Summary",
    "Model", "ColumnModel", "NetworkModel", "Forcing", "Noise", "Parameter", "Profile", "State",
    "Autoregressive", "RandomWalk", "Flat", "log_normal", "weights", "FromData",
    "Observation", "LogNormalError", "NormalError", "StudentTError", "NegativeBinomialCount", "PoissonCount",
    "InputError", "ModelError", "TorchbgcWarning",
]
# fmt: on
