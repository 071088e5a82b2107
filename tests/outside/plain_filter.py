"""A likelihood, as a user would write it: a particle filter on a system's `initial`, `step` and `observe`."""

import math

import numpy as np
import torch

from torchbgc.likelihoods import Evaluation, Likelihood


class PlainFilter(Likelihood):
    accuracy = "unbiased"

    def __init__(self, system, particles=32):
        self.system = system
        self.particles = particles
        self.identity = {"particles": particles}

    def __call__(self, parameters, keys):
        system = self.system
        sources = [np.random.default_rng(key) for key in keys.tolist()]
        members = parameters.repeat_interleave(self.particles, 0)
        first_members = self.particles * torch.arange(len(keys))[:, None]

        def normals(count):
            draws = [source.standard_normal((count, self.particles)) for source in sources]
            return torch.from_numpy(np.hstack(draws))

        total = parameters.new_zeros(len(keys))
        states = system.initial(members, normals(system.noise_size))
        for number in range(system.steps + 1):
            if number > 0:
                states = system.step(states, members, number, normals(system.noise_size))
            measurements = system.observe(states, members, number)
            if not measurements:
                continue
            log_weights = sum(one.log_prob().double() for one in measurements).view(len(keys), -1)
            total += log_weights.logsumexp(1) - math.log(self.particles)
            uniforms = torch.special.ndtr(normals(1)).view(len(keys), -1)
            ancestors = torch.searchsorted(log_weights.softmax(1).cumsum(1), uniforms)
            states = states[:, (first_members + ancestors.clamp_max(self.particles - 1)).flatten()]
        return Evaluation(total)
