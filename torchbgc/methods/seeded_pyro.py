"""Run Pyro programs from any thread, on a generator of their own.

Pyro keeps its handlers on one stack for the whole process, so programs take turns. It would also draw from
torch's global generator, which other threads use, and which cannot be seeded without seeding CUDA's.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbgc.kernels.philox import random_source

_TURN = threading.RLock()
_GENERATORS: ContextVar[tuple[torch.Generator, ...]] = ContextVar("generators", default=())


def own_generator(device: torch.device, seed: int, *purpose: int | str) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(random_source(seed, *purpose).integers(2**62)))


@contextmanager
def drawing_from(*generators: torch.Generator) -> Iterator[None]:
    """Within it, this thread alone runs Pyro. `normals_like` and Gaussian sites draw from the generators.

    If there are several, each fills one row of a draw's first axis.
    """
    with _TURN:
        import pyro  # it is slow to import

        token = _GENERATORS.set(generators)
        try:
            with pyro.validation_enabled(False), _gaussian_sites()():
                yield
        finally:
            _GENERATORS.reset(token)


def normals_like(like: Tensor) -> Tensor:
    generators = _GENERATORS.get()
    if not generators:
        return torch.randn_like(like)
    normals = torch.empty_like(like)
    for row, generator in zip(normals if len(generators) > 1 else [normals], generators, strict=True):
        row.normal_(generator=generator)
    return normals


@cache
def _gaussian_sites() -> type:
    from pyro.poutine.messenger import Messenger

    class GaussianSites(Messenger):
        """The outermost handler, so it sees a site once plates have expanded it."""

        def _pyro_sample(self, site: Any) -> None:
            normal = site["fn"]
            if site["value"] is None and isinstance(normal, torch.distributions.MultivariateNormal):
                z = normals_like(normal.loc.contiguous())
                site["value"] = normal.loc + (normal._unbroadcasted_scale_tril @ z[..., None])[..., 0]

    return GaussianSites
