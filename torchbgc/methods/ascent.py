"""Run a Pyro loss to convergence, with checkpoints. Every variational fit goes through here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source

#: The ELBO is judged by its mean over windows of this many steps.
WINDOW = 50


@contextmanager
def seeded(seed: int, *purpose: int | str) -> Iterator[None]:
    """Pyro draws from torch's global generator. Seed it for this block alone."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(int(random_source(seed, *purpose).integers(2**62)))
        yield


class Ascent:
    """Adam on a loss. When the ELBO stops rising the rate is cut, and the third such time is convergence."""

    def __init__(
        self, loss: Callable[[], Tensor], parameters: list[Tensor], rate: float, seed: int, tolerance: float
    ) -> None:
        self.loss, self.parameters, self.rate, self.seed, self.tolerance = (
            loss,
            parameters,
            rate,
            seed,
            tolerance,
        )
        self.optimiser = torch.optim.Adam(parameters, rate, betas=(0.9, 0.99))
        self.elbo: list[float] = []
        self.cuts = 0

    @property
    def converged(self) -> bool:
        return self.cuts >= 3

    @property
    def level(self) -> float:
        return float(np.nanmedian(self.elbo[-WINDOW:]))

    @property
    def problems(self) -> list[str]:
        return [] if self.converged else ["The ELBO was still rising. Go on with --resume and more --steps."]

    def window(self) -> None:
        self.optimiser.param_groups[0]["lr"] = self.rate * 0.4**self.cuts
        with seeded(self.seed, "window", len(self.elbo)):
            for _ in range(WINDOW):
                self.optimiser.zero_grad()
                loss = self.loss()
                loss.backward()
                sound = bool(loss.isfinite()) and all(
                    p.grad is None or bool(p.grad.isfinite().all()) for p in self.parameters
                )
                self.elbo.append(-float(loss.detach()) if sound else np.nan)
                if sound:
                    self.optimiser.step()
        if np.isnan(self.elbo[-WINDOW:]).all():
            raise InputError(
                "The fit met only points of zero likelihood. Check the data's units and the priors."
            )
        if (
            len(self.elbo) >= 3 * WINDOW
            and self.level - np.nanmedian(self.elbo[-3 * WINDOW : -2 * WINDOW]) < self.tolerance
        ):
            self.cuts += 1

    def dump(self) -> dict[str, np.ndarray]:
        state = {"elbo": np.array(self.elbo), "cuts": np.array(self.cuts)}
        for n, parameter in enumerate(self.parameters):
            entries = {"value": parameter.detach(), **self.optimiser.state.get(parameter, {})}
            state |= {f"{n} {name}": entry.cpu().numpy().copy() for name, entry in entries.items()}
        return state

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.elbo, self.cuts = list(state["elbo"]), int(state["cuts"])
        for n, parameter in enumerate(self.parameters):
            entries = {
                key.split(" ")[1]: torch.tensor(value)
                for key, value in state.items()
                if key.startswith(f"{n} ")
            }
            parameter.data.copy_(entries.pop("value"))
            self.optimiser.state[parameter] = {
                k: v if k == "step" else v.to(parameter.device) for k, v in entries.items()
            }


def elbo_group(ascents: list[Ascent]) -> xr.Dataset:
    longest = max(len(ascent.elbo) for ascent in ascents)
    rows = [ascent.elbo + [np.nan] * (longest - len(ascent.elbo)) for ascent in ascents]
    return xr.Dataset({"elbo": (("restart", "step"), rows)}, {"step": np.arange(longest)})
