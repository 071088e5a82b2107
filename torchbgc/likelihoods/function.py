"""A likelihood as a plain function, for programs that bring their own method."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.errors import InputError, unknown
from torchbgc.kernels.philox import draw_keys, no_keys, random_source
from torchbgc.likelihoods.base import Likelihood, impossible_if_nan

#: From so many sets, to look at each one's limits would add a tenth to the time of a cheap solve.
_WIDE = 1024
#: Torch reduces along a short axis slowly, so this many rows are laid end to end.
_FOLD = 64


class LikelihoodFunction:
    """The log-likelihood of each set of the free parameters, in their own units. No prior is in it."""

    def __init__(self, likelihood: Likelihood, method: str, compute: Compute) -> None:
        self._likelihood = likelihood
        self._compute = compute
        self._space = likelihood.system.space
        self._typical = self._space.typical()
        self.method = method
        #: The free parameters, in the order of a set.
        self.names = list(self._space.names)
        #: "exact", "unbiased" or "approximate".
        self.accuracy = likelihood.accuracy
        self.differentiable = likelihood.differentiable

    @property
    def typical(self) -> Tensor:
        """A set to start from: each parameter's value, or else its prior median."""
        return self._typical.clone()

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The range that each parameter's prior and limits allow, as SciPy's optimisers take it."""
        return [parameter.bounds for parameter in self._space.free.values()]

    def __call__(self, values: Any, seed: int = 0) -> Any:
        """From `values` [..., free] to [...], in float64.

        A tensor gives a tensor on its device, and an array or a list gives an array. A dict or a DataFrame
        gives the parameters by name. A set beyond the physical limits gets minus infinity.

        A filter draws each set's noise from the seed and the set's place. A sampler needs a new seed each time.
        """
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"The seed must be a whole number, 0 or more, not {seed!r}.")
        if isinstance(values, Mapping | pd.DataFrame | pd.Series):
            parts = self._by_name(values)
            sets = _stacked(parts, -1)
        elif isinstance(values, list | tuple) and any(isinstance(part, Tensor) for part in values):
            parts = list(values)
            sets = _stacked(parts, 0)
        else:
            parts = [values]
            sets = _in_double(values)
        found = self._of_sets(sets, int(seed))
        has_tensors = any(isinstance(part, Tensor) for part in parts)
        return found if has_tensors else found.detach().numpy()[()]

    def value_and_gradient(self, values: Any) -> tuple[Any, np.ndarray]:
        """As arrays, for SciPy. An impossible set has a gradient of 0."""
        sets = _in_double(values).detach().cpu().requires_grad_()
        with torch.enable_grad():
            found = self._of_sets(sets, 0)
            (gradient,) = torch.autograd.grad(found.sum(), sets)
        return found.detach().numpy()[()], torch.where(found.isfinite()[..., None], gradient, 0.0).numpy()

    def __repr__(self) -> str:
        return f"<likelihood of {self._likelihood.system.name} ({self.method}), of {', '.join(self.names)}>"

    def _by_name(self, values: Mapping[str, Any] | pd.DataFrame | pd.Series) -> list[Any]:
        elements: dict[str, Any] = {}
        for name, given in values.items():
            elements |= self._elements(str(name), given.to_numpy() if isinstance(given, pd.Series) else given)
        if missing := [name for name in self.names if name not in elements]:
            raise InputError(f"There is no value for {', '.join(missing)}. Give one, or fix it with `params`.")
        return [elements[name] for name in self.names]

    def _elements(self, name: str, given: Any) -> dict[str, Any]:
        """A vector's own axes come last."""
        if name in self.names:
            return {name: given}
        parts = {one: p.part for one, p in self._space.free.items() if p.part and p.part.whole == name}
        if not parts:
            hint = " It is fixed, so free it with `priors`." if name in self._space.parameters else ""
            raise InputError(unknown("free parameter", name, self.names) + hint)
        vector: Any = given if isinstance(given, Tensor) else np.asarray(given)
        shape = [len(axis.labels) for axis in next(iter(parts.values())).axes]
        if list(vector.shape[-len(shape) :]) != shape:
            raise InputError(f"The last axes of {name} must be {shape}, not {list(vector.shape)}.")
        return {one: vector[(..., *part.places)] for one, part in parts.items()}

    def _of_sets(self, sets: Tensor, seed: int) -> Tensor:
        if sets.dim() == 0 or sets.shape[-1] != len(self.names):
            raise InputError(
                f"The values must be [batch, {len(self.names)}], not {list(sets.shape)}, with a column for "
                f"each of: {', '.join(self.names)}."
            )
        rows = sets.reshape(math.prod(sets.shape[:-1]), len(self.names)).cpu()
        if not len(rows):
            return sets.sum(-1)
        if len(rows) >= _WIDE and self.names and self._are_possible(_extremes(rows)).all():
            found = self._evaluated(self._space.complete(rows), seed)
        else:
            is_possible = self._are_possible(rows)
            usable = torch.where(is_possible[:, None], rows, self._typical)
            found = torch.where(is_possible, self._evaluated(self._space.complete(usable), seed), -math.inf)
        return found.view(sets.shape[:-1]).to(sets.device)

    def _are_possible(self, rows: Tensor) -> Tensor:
        lower, upper = self._space.limits
        return ((lower <= rows) & (rows <= upper) & rows.isfinite()).all(1)

    def _evaluated(self, parameters: Tensor, seed: int) -> Tensor:
        """Autograd cannot follow a set to a worker, so what it follows stays in this process."""
        likelihood = self._likelihood
        keys = no_keys(parameters)
        if likelihood.noisy:
            keys = draw_keys(random_source(seed, "likelihood"), len(parameters))
        is_followed = parameters.requires_grad and torch.is_grad_enabled()
        is_local = is_followed and self.differentiable
        with (self._compute.local() if is_local else self._compute).running() as workers:
            given = parameters if self.differentiable else parameters.detach()
            found = workers.spread(_log_likelihood, likelihood, given, keys)
        if is_followed and not self.differentiable:
            return _WithoutGradient.apply(parameters, found, self.method)
        return found


def _log_likelihood(likelihood: Likelihood, parameters: Tensor, keys: Tensor) -> Tensor:
    return impossible_if_nan(likelihood(parameters, keys).log_likelihood.double())


def _extremes(rows: Tensor) -> Tensor:
    """Some rows that hold the least and the greatest value of each column, and any NaN."""
    whole = len(rows) - len(rows) % _FOLD
    folded = rows[:whole].detach().reshape(whole // _FOLD, -1)
    return torch.cat([folded.amin(0).view(_FOLD, -1), folded.amax(0).view(_FOLD, -1), rows[whole:]])


def _in_double(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.double()
    try:
        return torch.from_numpy(np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(
            f"The values of the parameters must be numbers, and this {type(values).__name__} holds others."
        ) from None


def _stacked(parts: list[Any], axis: int) -> Tensor:
    tensors = [_in_double(part) for part in parts]
    if not tensors:
        return torch.zeros(0, dtype=torch.float64)
    device = next((one.device for one in tensors if one.device.type != "cpu"), tensors[0].device)
    try:
        return torch.stack(torch.broadcast_tensors(*(one.to(device) for one in tensors)), axis)
    except RuntimeError:
        shapes = [list(one.shape) for one in tensors]
        raise InputError(f"The shapes of the parameters' values do not fit together: {shapes}.") from None


class _WithoutGradient(torch.autograd.Function):
    """A value that was merely detached would let SVI or NUTS follow the prior alone, and say nothing."""

    @staticmethod
    def forward(ctx: Any, parameters: Tensor, found: Tensor, method: str) -> Tensor:
        ctx.method = method
        return found.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise InputError(
            f"The likelihood '{ctx.method}' has no gradient. For a state-space model, use method='gaussian'."
        )
