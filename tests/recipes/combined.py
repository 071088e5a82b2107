"""One small model with every recipe in it, for the tests that set one back end or driver against another."""

import numpy as np
import torch

import torchbgc as bgc

EXCHANGE = torch.tensor([[-3.0, 1.0], [3.0, -1.5]])


class Combined(bgc.Model):
    time_unit = "year"
    solver = "rosenbrock"
    parameters = {
        "typical": bgc.Parameter(bgc.log_normal(1.0, 0.3)),
        "supply": bgc.Parameter(lambda v: bgc.log_normal(v.typical, 0.3), per_site=True),
        "loss": bgc.Parameter(bgc.log_normal(0.2, 0.3), shape=2, dims="pool"),
    }
    states = {"x": bgc.State(shape=2, dims="pool"), "cells": bgc.State()}
    observed = {
        "x[0]": bgc.StudentTError(bgc.FromData("sd"), 4),
        "cells": bgc.NegativeBinomialCount(8),
        "export": bgc.NormalError(0.3, over=2, total=True),
    }

    def initial(self, v, noise):
        return {"x": 1 + noise.uniform(2), "cells": noise.poisson(30)}

    def rates(self, v):
        return {"x": EXCHANGE @ v.x - v.loss * v.x + v.supply / 2}

    def after_step(self, v, noise):
        return {"cells": noise.binomial(v.cells, 0.6) + noise.poisson(20 * torch.erf(v.x[0]))}

    def outputs(self, v):
        return {"export": (v.loss * v.x).sum()}


AT_ONE_SITE = {
    "year": [2000, 2001, 2002],
    "x[0]": [1.4, np.nan, 0.7],
    "sd": [0.3, np.nan, 0.2],
    "cells": ["28", "<40", "35"],
    "export": [np.nan, np.nan, 1.0],
}
AT_TWO_SITES = {name: 2 * column for name, column in AT_ONE_SITE.items()} | {"site": [*"aaabbb"]}
