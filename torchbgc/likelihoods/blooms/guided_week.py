"""One week of the network's particle filter, which looks at the week's counts before it draws.

Where a count was measured, a new bloom is drawn given that count, and so is eta. Where counts only lay above
limits, the highest limit guides the new bloom, and shifts eta. The weights make up for all that, and for
drawing a bloom's log mass from a logistic distribution, so the filter is exact for the model as written.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbgc.kernels.graph import Node
from torchbgc.kernels.philox import Stream, normal_and_uniforms
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.blooms.wiring import SAFELY_BELOW, Lanes, Own, Wiring

#: It stands for no mass in float32, where it is still far below any count.
_NO_MASS = 1e-35
#: A change of epoch that is possible at all is tried by at least this share of the particles.
_LEAST_TRIED = 0.05
#: The columns of `numbers`, which has a row for each filter.
NUMBERS = ("sigma_eta", "sigma_eps", "a", "b", "seed_centre", "seed_scale", "seed_constant")


class Drawn(NamedTuple):
    """One cell."""

    new: Node
    #: eta / sigma_eta
    standard: Node
    mass: Node


class GuidedWeek:
    """If the filter `is_conditional`, particle 0 follows the history in `E`, `A` and `standard`.

    If it `draws_effects`, each particle draws a spatial model's shared effects for itself.
    """

    def __init__(self, k: Program, number: Node, draws_effects: bool) -> None:
        self.k = k
        self.number = number
        self.draws_effects = draws_effects
        self.wiring = wiring = Wiring(k)
        self.key = [k.buffer("keys", "i64")[2 * number + n].cast("u32") for n in (0, 1)]
        self.E = Own(k, "E", number * wiring.weeks)
        self.A, self.standard, self.chance = (
            Own(k, name, number * wiring.cells) for name in ("A", "standard", "chance")
        )
        self.before, self.after = (Own(k, name, 2 * number * wiring.cells) for name in ("before", "after"))
        #: For each week: its chance of being favourable, after each epoch.
        self.favourable = Own(k, "favourable", 2 * number * wiring.weeks)
        numbers = Own(k, "numbers", number * len(NUMBERS))
        self.numbers = {name: numbers[n].cast("f32") for n, name in enumerate(NUMBERS)}
        self.leaving = Lanes(k, "leaving", number, wiring.polygons, "f32")

    def advance(
        self,
        week: Node,
        particle: Node,
        E_before: Node,
        mass_before: Callable[[Node], Node],
        keep: Callable[[Node, Drawn], None],
    ) -> tuple[Node, Node]:
        """A block's epochs and log weights. `mass_before` and `keep` take a polygon."""
        k, wiring = self.k, self.wiring
        is_held = (particle == 0) & (k.integer("is_conditional") > 0)
        word = particle.cast("u32")
        is_favourable, log_weight = self._epoch(week, word, E_before > 0, is_held)
        total = k.variable(log_weight)

        def in_its_epoch(factors: Own, cell: Node) -> Node:
            return k.where(is_favourable, factors[wiring.cells + cell].cast("f32"), factors[cell].cast("f32"))

        with k.range(0, wiring.polygons) as polygon:
            self.leaving[polygon] = mass_before(polygon) * in_its_epoch(
                self.before, week * wiring.polygons + polygon
            )
        chance_in = self._chances(week, word)
        with k.range(0, wiring.polygons) as polygon:
            cell = week * wiring.polygons + polygon
            carried = wiring.arriving(week, polygon, self.leaving.__getitem__) * in_its_epoch(self.after, cell)
            chance = k.where(is_favourable, chance_in(polygon), 0.0)
            drawn = self._cell(cell, word, is_held, carried, chance, lambda term: total.set(total.get() + term))
            keep(polygon, drawn)
        return is_favourable.cast("f32"), total.get()

    def _chances(self, week: Node, word: Node) -> Callable[[Node], Tensor]:
        """That of a new bloom in a polygon, if the week is favourable."""
        k, wiring = self.k, self.wiring
        first_cell = week * wiring.polygons
        if not self.draws_effects:
            return lambda polygon: self.chance[first_cell + polygon].cast("f32")
        logits = Own(k, "logits", self.number * wiring.cells + first_cell)
        sigma_shared = Own(k, "sigma_shared", self.number)[0].cast("f32")
        normals = Lanes(k, "shared", self.number, wiring.polygons, "f32")
        with k.range(0, wiring.polygons) as polygon:
            counter = wiring.weeks + first_cell + polygon  # the epochs have taken one for each week
            normals[polygon] = normal_and_uniforms(self.key, word, counter.cast("u32"), Stream.BEFORE_STEP)[0]
        return lambda polygon: torch.sigmoid(
            logits[polygon].cast("f32") + sigma_shared * wiring.blended(polygon, normals)
        )

    def _epoch(self, week: Node, word: Node, was_favourable: Node, is_held: Node) -> tuple[Node, Tensor]:
        k = self.k
        chance = k.where(was_favourable, *(self.favourable[2 * week + E].cast("f32") for E in (1, 0)))
        is_open = (chance > 0) & (chance < 1)
        tried = k.where(is_open, chance.clamp(_LEAST_TRIED, 1 - _LEAST_TRIED), chance)
        _, level, _ = normal_and_uniforms(self.key, word, week.cast("u32"), Stream.BEFORE_STEP)
        is_favourable = k.where(is_held, self.E[week] > 0, level < tried)
        ratio = k.where(is_favourable, chance, 1 - chance) / k.where(is_favourable, tried, 1 - tried)
        return is_favourable, torch.log(ratio)

    def _cell(
        self,
        cell: Node,
        word: Node,
        is_held: Node,
        carried: Node,
        chance: Node,
        weigh: Callable[[Tensor], None],
    ) -> Drawn:
        k, wiring = self.k, self.wiring
        sigma_eta, sigma_eps = self.numbers["sigma_eta"], self.numbers["sigma_eps"]
        z, level, seed_level = normal_and_uniforms(self.key, word, cell.cast("u32"), Stream.AFTER_STEP)
        held_seed = self.A[cell].cast("f32")
        has_held_seed = is_held & (held_seed > 0)
        new, standard = k.variable(0.0), k.variable(z)
        measurements, log_limit = (wiring.number(table, cell) for table in ("measurements", "log_limit_passed"))

        def chosen_standard() -> Node:
            return k.where(is_held, self.standard[cell].cast("f32"), standard.get())

        def starts(chance: Tensor) -> Node:
            return k.where(is_held, held_seed > 0, level < chance)

        def start_given(log_target: Node, log_fit: Callable[[Tensor], Tensor]) -> Node:
            """Draw whether a bloom starts, and give the surprise: the target less the log mass that results.

            `log_fit` is the log likelihood of a surprise. The weight is the mean likelihood of both cases.
            """
            seed, log_ratio = self._seed(k.here(seed_level), has_held_seed, held_seed)
            without, seeded = (log_target - torch.log(k.here(carried) + more) for more in (_NO_MASS, seed))
            if_without = torch.log1p(-k.here(chance)) + log_fit(without)
            if_seeded = torch.log(k.here(chance)) + log_ratio + log_fit(seeded)
            either = torch.maximum(if_without, if_seeded) + torch.log1p(torch.exp(-abs(if_without - if_seeded)))
            weigh(either)
            has_started = starts(torch.exp(if_seeded - either))
            new.set(k.where(has_started, seed, 0.0))
            return k.where(has_started, seeded, without)

        is_unguided = (measurements == 0) & (log_limit == -math.inf)
        is_only_over_range = (measurements == 0) & (log_limit > -math.inf)
        with k.when(is_unguided & k.across("any", starts(chance)), rare=True):
            seed, log_ratio = self._seed(k.here(seed_level), has_held_seed, held_seed)
            new.set(k.where(starts(chance), seed, 0.0))
            weigh(k.where(starts(chance), log_ratio, 0.0))
        with k.when(measurements > 0):
            count_variance = sigma_eps * sigma_eps / k.here(measurements)
            variance = sigma_eta * sigma_eta + count_variance
            surprise = start_given(wiring.number("mean_log_count", cell), lambda x: -x * x / (2 * variance))
            standard.set(sigma_eta / variance * surprise + torch.sqrt(count_variance / variance) * z)
        with k.when(is_only_over_range, rare=True):
            sd = torch.sqrt(k.here(sigma_eta) * sigma_eta + sigma_eps * sigma_eps)
            surprise = start_given(log_limit, lambda x: torch.special.log_ndtr(-x / sd))
            weigh(-torch.special.log_ndtr(-surprise / sd))  # it only guided: the count is weighed below
            # Softplus is near the mean of a standard normal that lies above a given value.
            shift = sigma_eta / sd * softplus(surprise / sd)
            standard.set(shift + z)
            weigh(shift * (shift / 2 - chosen_standard()))  # log of Normal(0, 1) over Normal(shift, 1)

        chosen = chosen_standard()
        mass = (carried + new.get()) * torch.exp(sigma_eta * chosen)
        audible = torch.exp(-sigma_eps * SAFELY_BELOW)
        with wiring.counts_in(cell) as count:
            side, limit = wiring.number("side", count), wiring.number("detection_limit", count)
            with k.when((side != 0) & k.across("any", mass > limit * audible)):
                distance = (wiring.number("log_count", count) - torch.log(k.here(mass) + _NO_MASS)) / sigma_eps
                weigh(torch.special.log_ndtr(side * distance))
        return Drawn(new.get(), chosen, mass)

    def _seed(self, level: Node, is_held: Node, held: Node) -> tuple[Tensor, Tensor]:
        """A new bloom's mass, and the log of its Gamma density over that of its proposal."""
        a, b, centre, scale, constant = (self.numbers[name] for name in NUMBERS[2:])
        x = self.k.where(is_held, (torch.log(self.k.here(held)) - centre) / scale, torch.logit(level))
        log_seed = centre + scale * x
        seed = torch.exp(log_seed)
        log_logistic = -abs(x) - 2 * torch.log1p(torch.exp(-abs(x)))
        return seed, constant + a * (scale * x) - b * seed - log_logistic


def seed_proposal(a: Tensor, b: Tensor) -> list[Tensor]:
    """The last three `NUMBERS`.

    The logistic has the log mass's mean and SD, and a left tail at least as heavy.
    """
    centre = a.digamma() - b.log()
    scale = torch.maximum(torch.special.polygamma(1, a).sqrt() * math.sqrt(3) / math.pi, 1 / a)
    return [centre, scale, a * (b.log() + centre) - a.lgamma() + scale.log()]
