"""Models of a few lines, for problems whose answers are known."""

import torchbgc
from tests.internals import on_cpu

BACKENDS = ["fused", "torch"]


def ode(rates, first, *, parameters=None, signed=(), sd=1.0, **attributes):
    """`first` has each state's initial value, or a function of `v`. Each parameter gets a flat prior."""
    table = {
        "parameters": {
            name: torchbgc.Parameter(torchbgc.Flat(), value=value) for name, value in (parameters or {}).items()
        },
        "states": {name: torchbgc.State(positive=name not in signed) for name in first},
        "observed": dict.fromkeys(first, torchbgc.NormalError(sd)),
        "initial": lambda self, v, noise: {name: x(v) if callable(x) else x for name, x in first.items()},
        "rates": lambda self, v: rates(v),
    }
    return type("Small", (torchbgc.Model,), table | attributes)


def solved(model, end, start=0, **compute):
    return torchbgc.simulate(model, start=start, end=end, compute=on_cpu(**compute), progress=False)


def last(run, name="x"):
    return float(run["states"][name][0, 0, -1])
