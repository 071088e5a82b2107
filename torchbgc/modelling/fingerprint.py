"""A few numbers that change when a model's equations do, and that agree between machines.

Each method is run at many points, which depend only on the names that it reads. Each of its results is summed
up by a mean logarithm, and so are the operands of its comparisons, since a threshold can hide between any two
points. A hash would differ with the last bit of an `exp`. So a second run shakes the last bits of every
operation, and how far that moves a mean is stored as its tolerance.

Results hold fingerprints, so the points must not change.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.intercepting import Call, Intercepting
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import Observation, columns_of
from torchbgc.modelling.scalars import without_sites
from torchbgc.modelling.values import Values
from torchbgc.modelling.vectors.flat import FlatModel

#: For each part of the equations, a mean and its tolerance in each block of points.
Fingerprint = dict[str, list[list[float]]]

#: Each block's values lie between these powers of 2: shares, ordinary sizes, any size, and either sign.
_POWERS = np.array([(-4, 0), (-3, 7), (-30, 30), (-4, 10)])
#: Each block's times are spread over this many days.
_DAYS = np.array([8, 400, 2000, 40_000])
_POINTS_IN_A_BLOCK = 256
#: A model may refuse negative or huge values. Fewer blocks are then tried.
_BLOCKS_TO_TRY = (4, 3, 1)
#: Sizes below this count as 0, since machines differ in how they underflow.
_NEGLIGIBLE = 1e-30
#: Results are shaken by up to this many units in the last place, which is more than libraries differ by.
_SHAKE = 4
#: A tolerance is this many times what the shaking did, and at least the rounding of the mean itself.
_MARGIN, _LEAST_TOLERANCE = 4, 1e-11
#: These compare their operands, though they give no truth values.
_BOUNDING = {"clamp", "clip", "clamp_min", "clamp_max", "maximum", "minimum", "max", "min", "fmax", "fmin"}


def fingerprint(model: Configurable) -> Fingerprint:
    found = {"declarations": [[zlib.crc32(_declarations(model).encode()), 0.0]]}
    model = _as_it_runs(model)
    points = cache(partial(_Points, model))
    for method, call in _calls(model).items():
        for blocks in _BLOCKS_TO_TRY:
            with suppress(Exception):  # the model has run, so the fault lies with these points
                found |= _summed_up(method, call, points(blocks))
                break
    return found


def _as_it_runs(model: Configurable) -> Configurable:
    if isinstance(model, Model):
        with suppress(InputError):  # the run reports that
            return FlatModel(model._with(parameters=without_sites(model.parameters)))
    return model


def differences(then: Fingerprint, now: Fingerprint) -> list[str]:
    """The methods that differ."""
    parts = [part for part in {**then, **now} if not _agree(then.get(part, []), now.get(part, []))]
    return list(dict.fromkeys(part.partition(":")[0] for part in parts))


def _agree(then: Sequence[Sequence[float]], now: Sequence[Sequence[float]]) -> bool:
    return len(then) == len(now) and all(
        abs(old - new) <= max(old_tolerance, new_tolerance)
        for (old, old_tolerance), (new, new_tolerance) in zip(then, now, strict=True)
    )


class _Points(Noise):
    """Every number is made by exact operations."""

    def __init__(self, model: Configurable, blocks: int) -> None:
        self.blocks = blocks
        self.draws = 0
        if isinstance(model, Model):
            names = [*model.parameters, *model.states, *model.forcing, *getattr(model, "paths", {}).values()]
            names += [
                *model.output_info,
                *(str(c) for one in model.observed.values() for c in columns_of(one).values()),
            ]
        else:
            names = [*model.parameters, *getattr(model, "covariates", ()), "logit_R"]
        clock = {name: self._flat(self.uniforms(name) * _DAYS[:blocks, None]) for name in ("time", "now")}
        self.v = Values(clock | {name: self.values(name) for name in names})

    def uniforms(self, name: str) -> np.ndarray:
        bits = np.random.PCG64(zlib.crc32(name.encode())).random_raw((self.blocks, _POINTS_IN_A_BLOCK))
        return (bits >> np.uint64(11)) * 2.0**-53

    def values(self, name: str) -> Tensor:
        least, greatest = _POWERS[: self.blocks].T[..., None]
        powers, fractions = np.divmod(self.uniforms(name) * (greatest - least), 1)
        sizes = np.ldexp(1 + fractions, least + powers.astype(int))
        sizes[3:] *= np.sign(self.uniforms(f"sign of {name}")[3:] - 0.5)
        return self._flat(sizes)

    def uniform(self) -> Tensor:
        self.draws += 1
        return self._flat(self.uniforms(f"draw {self.draws}"))

    def normal(self) -> Tensor:
        return 8 * (self.uniform() - 0.5)  # it need only cover a normal's range

    def _flat(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.ravel())


class _Following(Intercepting):
    """Adds up what is compared. With `shakes`, it also moves the last bits of each result."""

    def __init__(self, size: int, shakes: Tensor | None) -> None:
        super().__init__()
        self.size = size
        self.shakes = shakes
        self.compared = torch.zeros(size, dtype=torch.float64)
        self.thresholds = torch.zeros(size, dtype=torch.float64)

    def answer(self, call: Call) -> object:
        result = call.made()
        if not isinstance(result, Tensor):
            return result
        for_each_point = result.shape == (self.size,)
        if for_each_point and (result.dtype == torch.bool or call.name in _BOUNDING):
            for operand in [*call.args, *call.kwargs.values()]:
                if isinstance(operand, Tensor) and operand.is_floating_point() and operand.numel() > 1:
                    self.compared += _squashed(operand)
                elif isinstance(operand, int | float) or isinstance(operand, Tensor) and operand.numel() == 1:
                    self.thresholds += _squashed(operand)
        if self.shakes is None or not result.is_floating_point() or torch.equal(result, result.round()):
            return result  # whole numbers are exact, and may serve as indices
        self.shakes = self.shakes.roll(1)
        shakes = self.shakes if for_each_point else self.shakes[0].sign()
        return result * (1 + _SHAKE * torch.finfo(result.dtype).eps * shakes).to(result.dtype)


def _squashed(value: object) -> Tensor:
    """A logarithm with a sign, and a number of its own for each thing that is not finite."""
    number = torch.as_tensor(value, dtype=torch.float64)
    logarithm = torch.log(1 + number.abs() / _NEGLIGIBLE)  # torch 2.6's vector log1p is infinite above 1e307
    return (number.sign() * logarithm + 0 * number).nan_to_num(1e3, 1e3, 1e3)


def _summed_up(method: str, call: Callable[[_Points], object], points: _Points) -> Fingerprint:
    size = points.blocks * _POINTS_IN_A_BLOCK

    def squashed_results(shakes: Tensor | None) -> dict[str, np.ndarray]:
        points.draws = 0
        with torch.no_grad(), _Following(size, shakes) as following:
            result = call(points)
        named = result if isinstance(result, Mapping) else {"": result}
        parts = {f"{method}: {name}": _squashed(value).expand(size) for name, value in named.items()}
        for name, total in (("what is compared", following.compared), ("thresholds", following.thresholds)):
            if total.any():
                parts[f"{method}: {name}"] = total
        return {name: part.numpy().reshape(points.blocks, -1) for name, part in parts.items()}

    plain = squashed_results(None)
    shaken = squashed_results(torch.from_numpy(2 * points.uniforms("shakes").ravel() - 1))
    summary = {}
    for name, values in plain.items():
        tolerances = _MARGIN * np.abs(values - shaken[name]).mean(1) + _LEAST_TOLERANCE
        summary[name] = [
            [float(mean), float(f"{t:.2g}")] for mean, t in zip(values.mean(1), tolerances, strict=True)
        ]
    return summary


def _calls(model: Configurable) -> dict[str, Callable[[_Points], object]]:
    if isinstance(model, NetworkModel):
        return {
            "favourable": partial(_in_each_epoch, model.favourable),
            "initiation": lambda at: model.initiation(at.v),
            "growth_before": partial(_in_each_epoch, model.growth_before),
            "growth_after": partial(_in_each_epoch, model.growth_after),
        }
    if not isinstance(model, Model):
        return {}
    own = {
        name: error
        for name, error in model.observed.items()
        if not type(error).__module__.startswith("torchbgc.")
    }
    return {
        "initial": lambda at: model.initial(at.v, at),
        "before_step": lambda at: model.before_step(at.v, at),
        "rates": lambda at: model.rates(at.v),
        "after_step": lambda at: model.after_step(at.v, at),
        "diagnose": lambda at: model.diagnose(at.v),
        **{f"observed.{name}": partial(_observing, name, error) for name, error in own.items()},
    }


def _in_each_epoch(method: Callable[[Values, float], Tensor], at: _Points) -> dict[str, Tensor]:
    return {"unfavourable": method(at.v, 0.0), "favourable": method(at.v, 1.0)}


def _observing(name: str, error: Observation, at: _Points) -> dict[str, Tensor]:
    state = at.v[name]
    return {
        "log_prob": error.log_prob(torch.ones_like(state), state, at.v),
        "sample": error.sample(state, at.v, at),
    }


def _declarations(model: Configurable) -> str:
    """Those that bear on the equations, but that no method shows."""
    if not isinstance(model, Model):
        return ""
    states = [(name, bool(state.positive)) for name, state in model.states.items()]
    forcing = [
        (name, one.change_of, [] if one.climatology is None else [f"{month:.6g}" for month in one.climatology])
        for name, one in model.forcing.items()
    ]
    return repr([sorted(states), sorted(forcing)])
