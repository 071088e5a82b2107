"""Random small models from all the operations that the kernels trace, and their solution by SciPy.

A rate is written as text, which is read once with torch's functions and once with NumPy's and SciPy's.
"""

import itertools
import re
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from scipy.integrate import solve_ivp

import torchbgc

DAYS = 3
PARAMETERS = ("a", "b", "c")
#: Each takes values of about 1 to values of about 1.
SMOOTH = [
    "({0} + {1}) / 2",
    "{0} - {1}",
    "-{0} * tanh({1})",
    "{0} / (1 + square({1}))",
    "reciprocal(1 + {0} ** 2)",
    "rsqrt(1 + {0} ** 4)",
    "sqrt(1 + {0} * {0})",
    "exp(-square({0}))",
    "exp2(sin({0}))",
    "expm1(cos({0}))",
    "log(1 + square({0}))",
    "log1p(square({0}))",
    "log2(2 + sin({0}))",
    "log10(2 + cos(3 * {0}))",
    "tan(sin({0}))",
    "sigmoid(4 * {0})",
    "logit(0.5 + 0.4 * sin({0}))",
    "softplus({0})",
    "ndtr({0})",
    "log_ndtr(tanh({0}))",
    "(1.1 + sin({0})) ** 0.37",
    "(1.5 + cos({0})) ** tanh({1})",
    "2 ** sin({0})",
    "(2 + sin({0})) ** -3",
]
KINKS = [
    "abs({0} - {n})",
    "relu({0} - {n})",
    "minimum({0}, {1} + {n})",
    "maximum({0}, {n} * {1})",
    "clamp({0}, -{n}, {n})",
]
#: They jump when `{s}` passes some value.
THRESHOLDS = [
    "where({s} > {n}, {0}, {1})",
    "where(({s} <= {n}) | ({s} >= 2 * {n}), {0}, 0.0)",
    "where(~({s} < {n}) & ({s} < 1.5 * {n}), 1.0, {0})",
    "sign({s} - {n}) * {0}",
    "cos(floor({s} / {n}))",
    "sin(ceil({s} + {n}))",
    "{s} % {n}",
]
_NAMES = sorted(set(re.findall(r"([a-z_0-9]+)\(", " ".join(SMOOTH + KINKS + THRESHOLDS))))
_IN_TORCH = {
    name: next(
        getattr(home, name) for home in (torch, torch.special, torch.nn.functional) if hasattr(home, name)
    )
    for name in _NAMES
}
_IN_SCIPY = {name: getattr(np, name, None) or getattr(special, name, None) for name in _NAMES} | {
    "clamp": np.clip,
    "relu": lambda x: max(x, 0),
    "rsqrt": lambda x: x**-0.5,
    "sigmoid": special.expit,
    "softplus": lambda x: np.logaddexp(x, 0),
}


class Case(NamedTuple):
    """The states are `scales` times u0, u1 and so on. `rates` are those of the latter, and `t` is the time."""

    rates: list[str]
    scales: np.ndarray
    positive: list[bool]
    first: np.ndarray
    values: np.ndarray
    start: float


def random_case(seed):
    source = np.random.default_rng(seed)
    count = source.integers(1, 4)
    timed = source.random() < 0.7

    def pick(options):
        return options[source.integers(len(options))]

    def expression(depth, own):
        clock = ["t / 2", "sin(6.283 * t)", "cos(12.1 * t + a)"] * timed
        if depth == 0:
            return f"({pick([*PARAMETERS, *(f'u{n}' for n in range(count)), *clock])})"
        # A state does not switch its own rate, since it could then slide along the threshold, where
        # SciPy stalls.
        switching = [f"u{n}" for n in range(own)] + clock[:2]
        form = pick(pick([SMOOTH, SMOOTH, KINKS, THRESHOLDS if switching else KINKS]))
        parts = [expression(source.integers(depth), own) for _ in range(2)]
        level = f"({pick(PARAMETERS)} * {pick(switching or ['1'])})"
        return f"({form.format(*parts, s=level, n=round(source.uniform(0.3, 1.2), 5))})"

    positive = (source.random(count) < 0.6).tolist()
    rates = []
    for n in range(count):
        gain, loss = expression(3, n), expression(2, n)
        speed = round(10 ** source.uniform(-1, 1), 3)
        if positive[n]:
            rates.append(
                f"{pick([0, 1, 1])} * square(tanh({gain})) - {speed} * (0.3 + tanh({loss})) * u{n} / (1 + "
                f"{speed} * u{n})"
            )
        else:
            rates.append(f"2 * tanh({gain}) - {speed} * (1.1 + tanh({loss})) * u{n}")
    first = np.where(source.random(count) < 0.25, 0, source.uniform(0.2, 2, count))
    scales = 10 ** source.uniform(-12, 6, count)
    return Case(rates, scales, positive, first, source.uniform(0.5, 1.5, 3), pick([0.0, 0.0, 738_000.0]))


def model_of(case):
    names = [f"y{n}" for n in range(len(case.rates))]
    scales = case.scales.tolist()

    class Random(torchbgc.Model):
        parameters = {
            name: torchbgc.Parameter(torchbgc.Flat(), value=value)
            for name, value in zip(PARAMETERS, case.values.tolist(), strict=True)
        }
        states = {name: torchbgc.State(positive=sign) for name, sign in zip(names, case.positive, strict=True)}
        observed = {name: torchbgc.NormalError(scale) for name, scale in zip(names, scales, strict=True)}

        def initial(self, v, noise):
            return {name: v.c * float(u) for name, u in zip(names, case.first * case.scales, strict=True)}

        def rates(self, v):
            known = {f"u{n}": v[name] / scales[n] for n, name in enumerate(names)}
            known |= {name: v[name] for name in PARAMETERS}
            if any(re.search(r"\bt\b", rate) for rate in case.rates):
                known["t"] = v.now - case.start
            return {name: scales[n] * eval(case.rates[n], _IN_TORCH | known) for n, name in enumerate(names)}

    return Random


def by_scipy(case):
    """The u on each day, as [states, days + 1]."""
    compiled = [compile(rate, "rate", "eval") for rate in case.rates]
    constants = _IN_SCIPY | dict(zip(PARAMETERS, case.values, strict=True))

    def rates(t, u):
        known = constants | {f"u{n}": value for n, value in enumerate(u)} | {"t": np.float64(t)}
        return [eval(rate, known) for rate in compiled]

    path = [case.first * case.values[2]]
    for span in itertools.pairwise(range(DAYS + 1)):
        solved = solve_ivp(rates, span, path[-1], "RK45", rtol=1e-12, atol=1e-14, max_step=0.002)
        assert solved.success, solved.message
        path.append(solved.y[:, -1])
    return np.transpose(path)


class Misses(NamedTuple):
    """Errors against the largest value of each state, or of the derivative."""

    tight: float
    default: float
    flagged: bool
    gradient: float
    hessian: float


#: What each must stay under. That of the default solve holds unless it is flagged.
BOUNDS = Misses(tight=1e-6, default=0.02, flagged=True, gradient=1e-4, hessian=1e-3)


def misses(case, backend="fused", rtol=1e-9):
    model = model_of(case)
    exact = by_scipy(case)
    tight = torchbgc.Compute(backend, "cpu", "float64", threads=1, rtol=rtol)

    def error_of(compute):
        run = torchbgc.simulate(model, start=case.start, end=case.start + DAYS, compute=compute, progress=False)
        assert run.facts["backend"] == backend
        found = np.array([run["states"][name][0, 0] for name in model.states]) / case.scales[:, None]
        peak = np.abs(exact).max(1, keepdims=True)
        return (np.abs(found - exact) / np.maximum(peak, 1e-6)).max(), not run.summary().trusted

    data = {"time": case.start + np.arange(1, DAYS + 1)}
    data |= {name: np.full(DAYS, -scale) for name, scale in zip(model.states, case.scales, strict=True)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only through a condition")
        posterior = torchbgc.log_posterior(model, data, start=case.start, compute=tight)
    point = torch.tensor(case.values)

    def gradients(points):
        return torch.func.grad(lambda points: posterior(points).sum())(points)

    return Misses(
        error_of(tight)[0],
        *error_of(torchbgc.Compute(backend, "cpu", threads=1)),
        gradient=_against_differences(gradients(point), posterior, point),
        hessian=_against_differences(torch.func.hessian(posterior)(point), gradients, point),
    )


def _against_differences(derivative, function, point):
    """Long differences feel curvature and corners, and short ones the solver's error.

    The best length counts.
    """
    errors = []
    for length in (1e-3, 1e-4, 1e-5):
        shifts = length * torch.eye(len(point), dtype=point.dtype)
        differences = (function(point + shifts) - function(point - shifts)) / (2 * length)
        errors.append((derivative - differences).abs().max() / differences.abs().max().clamp_min(1))
    return float(torch.stack(errors).min())


def faults(found):
    names = ["tight", "gradient", "hessian"] + ["default"] * (not found.flagged)
    return [name for name in names if not getattr(found, name) < getattr(BOUNDS, name)]
