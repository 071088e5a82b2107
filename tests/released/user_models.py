"""Models as a user wrote them for the first release. Stored runs were made with them, so they never change."""

import signal

import torch
from torch.distributions import Normal

import torchbgc


class Linear(torchbgc.Model):
    """Each day x gets a kick of SD 0.5, then relaxes at the rate 0.3 towards `level`."""

    parameters = {
        "level": torchbgc.Parameter(Normal(0.0, 2.0)),
        "sigma": torchbgc.Parameter(value=0.6, lower=0),
    }
    states = {"x": torchbgc.State(positive=False)}
    observed = {"x": torchbgc.NormalError("sigma")}
    rtol = 1e-5

    def initial(self, v, noise):
        return {"x": noise.normal()}

    def before_step(self, v, noise):
        return {"x": v.x + 0.5 * noise.normal()}

    def rates(self, v):
        return {"x": 0.3 * (v.level - v.x)}


class Relaxing(Linear):
    """With no noise: x = level (1 - exp(-0.3 t))."""

    def initial(self, v, noise):
        return {"x": 0.0}

    def before_step(self, v, noise):
        return {}


class Interrupted(Linear):
    """On the torch back end, it presses Ctrl-C once the sampler has filtered day 4 so many times."""

    def __init__(self, passes=1):
        self.passes = passes

    def before_step(self, v, noise):
        sampler_is_listening = signal.getsignal(signal.SIGINT) not in (
            signal.default_int_handler,
            signal.SIG_IGN,
        )
        if sampler_is_listening and torch.all(v.time == 4):
            self.passes -= 1
            if self.passes == 0:
                signal.raise_signal(signal.SIGINT)
        return super().before_step(v, noise)
