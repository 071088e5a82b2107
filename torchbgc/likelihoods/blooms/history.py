"""The joint density of a network's parameters, hidden history and counts, for the model exactly as written."""

import math
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbgc.errors import InputError
from torchbgc.likelihoods.blooms.edits import edit_kernel
from torchbgc.likelihoods.blooms.fields import Fields
from torchbgc.likelihoods.blooms.guided_week import seed_proposal
from torchbgc.likelihoods.blooms.innovations import Leniency, Pull
from torchbgc.likelihoods.blooms.wiring import NO_MASS, tables_of
from torchbgc.systems.network.system import NetworkSystem


class History(NamedTuple):
    """Each has the chains on its first axis. Row 0 is the week before the run, and holds 0."""

    #: The unconstrained parameters.
    u: Tensor
    #: [chains, weeks]
    E: Tensor
    #: [chains, weeks, polygons]: the mass of each new bloom or 0, and the innovations.
    A: Tensor
    w: Tensor
    #: For a spatial model, the standard normals that neighbours share.
    shared: Tensor | None

    def replaced_where(self, chosen: Tensor, other: "History") -> "History":
        parts: list[Any] = [
            own if own is None or new is None or own is new else _where(chosen, new, own)
            for own, new in zip(self, other, strict=True)
        ]
        return History(*parts)

    def of_chains(self, chains: Tensor) -> "History":
        shared = None if self.shared is None else self.shared[chains]
        return History(self.u[chains], self.E[chains], self.A[chains], self.w[chains], shared)


class Edits(NamedTuple):
    """Proposals, sorted by chain. A cell or a week of 0 stands for none."""

    chain: np.ndarray
    #: [edits, PLACES]: the cell to empty, the cell to seed, and two weeks whose epochs flip.
    places: np.ndarray
    seed: np.ndarray
    #: The log of the odds for the edit, from the new blooms' prior and from the proposal.
    log_odds: np.ndarray


class Surveyed(NamedTuple):
    history: History
    mass: Tensor
    #: [chains, weeks]: the log density of the epoch, the counts, and the innovations at measurements.
    scores: Tensor

    @classmethod
    def blank(cls, history: History) -> "Surveyed":
        return cls(history, torch.zeros_like(history.A), torch.zeros_like(history.E))

    def replaced_where(self, chosen: Tensor, other: "Surveyed") -> "Surveyed":
        history = self.history.replaced_where(chosen, other.history)
        return Surveyed(
            history, _where(chosen, other.mass, self.mass), _where(chosen, other.scores, self.scores)
        )


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(chosen.view(-1, *[1] * (old.dim() - 1)), new, old)


class Density:
    def __init__(self, system: NetworkSystem) -> None:
        if system.space.is_fixed_at_zero("sigma_eps"):
            raise InputError(
                "With sigma_eps at 0 the counts have no density. Give it a small value, or a prior."
            )
        self.system = system
        self.space = system.space
        self.tables = tables_of(system.solver)
        measurements = torch.as_tensor(self.tables["measurements"])
        self.unmeasured = (measurements == 0).double()
        self.measured_counts = int(measurements.sum())
        self.measured = measurements.nonzero()[:, 0]
        self.measured_cells = len(self.measured)
        self.readers = Fields(system, self.space.typical_parameters()).readers()
        #: The columns of a point that act on growth.
        self.growing = [column for column, name in enumerate(self.space.names) if name in self.readers.growth]
        network = system.network
        self.neighbours = network.waterways.neighbours
        #: For each cell.
        self.can_bloom = np.repeat(network.in_season & (network.weeks > network.weeks[0]), system.polygons)

    def fields(self, u: Tensor) -> Fields:
        return Fields(self.system, self.space.parameters_at(u))


class Landscape:
    """What stays fixed while the epochs and the new blooms change: the parameters, and any shared effects."""

    def __init__(
        self, density: Density, history: History, leniency: Leniency, fields: Fields | None = None
    ) -> None:
        self.density = density
        self.leniency = leniency
        self.fields = fields or density.fields(history.u)
        self.logits = self.fields.initiation(history.shared)
        self.sigma_eta, self.sigma_eps = self.fields.sigmas(leniency)
        self.pull = Pull.of(self.sigma_eta, self.sigma_eps, leniency.pull)
        self._u = history.u

    def under(self, leniency: Leniency) -> "Landscape":
        """The same, with another pull. It shares the fields, which are dear."""
        other = copy(self)
        other.leniency = leniency
        other.pull = Pull.of(self.sigma_eta, self.sigma_eps, leniency.pull)
        return other

    @cached_property
    def growth(self) -> dict[str, Tensor]:
        """The factors, as the kernels take them."""
        return {"before": self.fields.before.exp().contiguous(), "after": self.fields.after.exp().contiguous()}

    @cached_property
    def chances(self) -> dict[str, Tensor]:
        """Of a new bloom and of a favourable week, as the filter takes them."""
        favourable = self.fields.moves[..., 1].exp()
        return {"chance": self.logits.sigmoid().contiguous(), "favourable": favourable.contiguous()}

    @cached_property
    def numbers(self) -> Tensor:
        """The filter's `NUMBERS`."""
        a, b = (self.fields.named[name] for name in "ab")
        return torch.stack([self.sigma_eta, self.sigma_eps, a, b, *seed_proposal(a, b)], 1)

    @cached_property
    def _calm(self) -> Tensor:
        calm = self.fields.moves.clone()
        calm[..., 1] += log_chance_of_no_bloom(self.logits)[..., None]
        return calm.contiguous()

    @property
    def _arguments(self) -> dict[str, Tensor]:
        softness = torch.full_like(self.sigma_eta, self.leniency.softness)
        noise = torch.stack([self.sigma_eta, self.sigma_eps, *self.pull, softness], 1)
        return {**self.growth, "calm": self._calm, "noise": noise}

    def without_pull(self, found: Surveyed) -> History:
        """The same history, with eta / sigma_eta as its innovations."""
        cells, gain, spread, sigma_eta, miss = self._at_measurements(found)
        w = found.history.w.flatten(1).clone()
        w[:, cells] = (gain * miss + spread * w[:, cells]) / (1 - gain * sigma_eta)
        return found.history._replace(w=w.view_as(found.mass))

    def with_pull(self, found: Surveyed) -> History:
        """The reverse."""
        cells, gain, spread, sigma_eta, miss = self._at_measurements(found)
        w = found.history.w.flatten(1).clone()
        w[:, cells] = (w[:, cells] * (1 - gain * sigma_eta) - gain * miss) / spread
        return found.history._replace(w=w.view_as(found.mass))

    def _at_measurements(self, found: Surveyed) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The last is how far the counts lie above the masses."""
        cells = self.density.measured
        log_counts = torch.as_tensor(self.density.tables["mean_log_count"])[cells]
        miss = log_counts - (found.mass.flatten(1)[:, cells] + NO_MASS).log()
        return cells, self.pull.gain[:, None], self.pull.spread[:, None], self.sigma_eta[:, None], miss

    def edited(self, history: History, edits: Edits, source: np.random.Generator) -> Surveyed:
        """After a Metropolis-Hastings step for each edit in turn.

        Masses that no count could show may be stale.
        """
        bars = -source.exponential(size=len(edits.chain)) - edits.log_odds
        proposals = {
            "first_edit": np.searchsorted(edits.chain, np.arange(len(history.u) + 1)),
            "places": edits.places.astype(np.int64),
            "seed": edits.seed.astype(float),
            "bar": bars,
        }
        work = {name: torch.from_numpy(values).contiguous() for name, values in proposals.items()}
        work["reach"] = torch.zeros_like(history.A)
        work |= {"tried_mass": torch.empty_like(history.A), "tried_score": torch.empty_like(history.E)}
        edited = history._replace(E=history.E.clone(), A=history.A.clone())
        return self._launched(Surveyed.blank(edited), 1, work)

    def surveyed(self, history: History) -> Surveyed:
        return self._launched(Surveyed.blank(history), 1, {})

    def surveyed_from(self, week: int, history: History, earlier: Surveyed) -> Surveyed:
        """For a history that is the same as the earlier one before this week."""
        return self._launched(Surveyed(history, earlier.mass.clone(), earlier.scores.clone()), week, {})

    def log_joint(self, found: Surveyed) -> Tensor:
        """Up to a constant, in the unconstrained parameters and the logarithms of the new blooms' masses."""
        density = self.density
        A = found.history.A
        of_innovations = -(found.history.w.flatten(1).square() @ density.unmeasured) / 2
        of_scales = (
            density.measured_cells * self.pull.spread.log() - density.measured_counts * self.sigma_eps.log()
        )
        cells = A.nonzero(as_tuple=True)
        of_blooms = self.logits[cells] + log_density_of_seeds(self.fields, cells[0], A[cells])
        total = found.scores.sum(1) + of_innovations + of_scales + density.space.log_prior(self._u)
        return total.index_add(0, cells[0], of_blooms).nan_to_num(-math.inf, -math.inf, -math.inf)

    def _launched(self, found: Surveyed, first_week: int, for_edits: dict[str, Tensor]) -> Surveyed:
        """The kernel fills `found` in place."""
        history = found.history
        chains, _, polygons = history.A.shape
        unused = dict.fromkeys(
            ("places", "seed", "bar", "reach", "tried_mass", "tried_score"), history.A.new_empty(0)
        )
        arguments = {
            **self.density.tables,
            **self._arguments,
            **unused,
            "first_edit": torch.zeros(chains + 1, dtype=torch.int64),
            **for_edits,
            "E": history.E,
            "A": history.A,
            "w": history.w,
            "kick": (self.sigma_eta[:, None, None] * history.w).exp_(),
            "mass": found.mass,
            "score": found.scores,
            "response": torch.empty_like(history.A),
            "leaving": history.A.new_empty(chains, polygons),
            "first_week": first_week,
        }
        edit_kernel()(chains, self.density.system.target.threads, arguments)
        return found


def log_chance_of_no_bloom(logits: Tensor) -> Tensor:
    """In any polygon of the last axis.

    Float32 is several times as fast, and errs by 1e-7 for each bloom expected.
    """
    return -softplus(logits.float()).sum(-1).double()


def log_density_of_seeds(fields: Fields, sets: Tensor, masses: Tensor) -> Tensor:
    """Of the logarithms of new blooms' Gamma masses, each under one of the sets."""
    a, b = fields.named["a"][sets], fields.named["b"][sets]
    return a * (b * masses).log() - b * masses - a.lgamma()
