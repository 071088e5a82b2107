"""The size-structured and the stiff model of docs/own-model.md. The part `vectors` needs the extra [peers]."""

import itertools
import math
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import interleaved, recipe, run_parts

import torchbgc
from torchbgc.api.binding import bind
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.particle import FilterOptions
from torchbgc.systems.base import Demand
from torchbgc.systems.inputs import Inputs

DAYS = 364


def bound(model: Any, obs: Any, **compute: Any) -> Any:
    return bind(
        torchbgc.load_model(model), Inputs(obs), torchbgc.Polygons(), torchbgc.Compute(device="cpu", **compute)
    )


def our_filter(system: Any, particles: int) -> Callable[[], float]:
    source = random_source(0)
    filter_ = ParticleFilter(system.propagator, particles)
    return lambda: float(filter_.run(system.space.typical_parameters(), draw_keys(source, 1)).log_likelihood)


def jax_filter(
    names: dict[str, Any], y: np.ndarray, particles: int, classes_first: bool
) -> Callable[[], float]:
    """The same filter, with one fixed RK4 step a day, so with no error control. Either layout may be faster."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_threefry_partitionable", False)  # the fastest of its generators on a CPU
    G = jnp.array(names["G"].numpy())
    axis = 0 if classes_first else 1
    size = jnp.expand_dims(jnp.array(names["size"].numpy()), 1 - axis)
    shape = (20, particles) if classes_first else (particles, 20)

    def rates(x: Any, mu: Any, g: Any) -> Any:
        N, P, Z = x
        uptake = mu * size**-0.15 * N / (size**0.3 + N) * P
        eaten = g * P * (G.T @ Z if classes_first else Z @ G)
        food = G @ P if classes_first else P @ G.T
        dN = 0.1 * (8 - N) + (0.3 * eaten - uptake).sum(axis, keepdims=True)
        return dN, uptake - eaten - 0.1 * P, (0.4 * g * food - 0.05 - Z) * Z

    @jax.jit
    def run(key: Any, mu: Any, g: Any) -> Any:
        def day(x: Any, key: Any) -> Any:
            slopes = [rates(x, mu, g)]
            for share in (0.5, 0.5, 1.0):
                slopes.append(
                    rates([one + share * slope for one, slope in zip(x, slopes[-1], strict=True)], mu, g)
                )
            N, P, Z = (one + (a + 2 * (b + c) + d) / 6 for one, a, b, c, d in zip(x, *slopes, strict=True))
            return (N, P * jnp.exp(0.05 * jax.random.normal(key, shape)), Z), None

        def week(carry: Any, inputs: Any) -> Any:
            (x, log_weights), (key, value) = carry, inputs
            keys = jax.random.split(key, 8)
            x = jax.lax.scan(day, x, keys[:7])[0]
            z = jnp.log(value / x[0].ravel()) / 0.2
            log_weights += -z * z / 2 - jnp.log(0.2 * value * math.sqrt(2 * math.pi))
            increment = jax.nn.logsumexp(log_weights) - math.log(particles)
            weights = jax.nn.softmax(log_weights)

            def resampled() -> Any:
                points = (jnp.arange(particles) + jax.random.uniform(keys[7])) / particles
                chosen = jnp.searchsorted(weights.cumsum(), points).clip(0, particles - 1)
                return tuple(jnp.take(one, chosen, 1 - axis) for one in x), jnp.zeros(particles)

            is_uneven = (weights**2).sum() > 2 / particles
            return jax.lax.cond(is_uneven, resampled, lambda: (x, log_weights - increment)), increment

        first = jnp.expand_dims(jnp.full(particles, 4.0), axis), jnp.full(shape, 0.1), jnp.full(shape, 0.05)
        return jax.lax.scan(week, (first, jnp.zeros(particles)), (jax.random.split(key, len(y)), y))[1].sum()

    seeds = itertools.count()
    return lambda: float(run(jax.random.key(next(seeds)), 0.6, 1.0))


def _race(threads: int) -> list[dict[str, Any]]:
    if hasattr(os, "sched_setaffinity"):  # the only limit that JAX obeys
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["TORCHBGC_KERNEL_CACHE"] = tempfile.mkdtemp()
    names = recipe("Sizes")
    data = torchbgc.simulate(names["Sizes"], end=DAYS, compute=torchbgc.Compute(threads=1), progress=False)
    y = data["observed_data"]["N"].values.astype("float32")

    began = time.perf_counter()
    system = bound(names["Sizes"], data, threads=threads)
    ParticleFilter(system.propagator, 1024).compile()
    print(f"{threads} threads: checked, traced and compiled in {time.perf_counter() - began:.1f} s")

    rows = []
    for particles in (256, 1024, 16_384):
        calls = {"torchbgc": our_filter(system, particles)}
        calls |= {f"JAX {first}": jax_filter(names, y, particles, first) for first in (True, False)}
        found = [call() for call in calls.values()]
        assert np.ptp(found) < 0.1 + 10 / particles**0.5, f"The log-likelihoods disagree: {found}"
        for name, seconds in interleaved(calls, 3).items():
            nanoseconds = 1e9 * seconds / particles / DAYS
            rows.append(
                {"threads": threads, "particles": particles, "filter": name.split()[0], "ns": nanoseconds}
            )
    return rows


def vectors() -> None:
    """A filter on 20 by 20 size classes, against JAX at the better of two layouts."""
    print(len(recipe("Sizes")["text"].splitlines()), "lines")
    rows = []
    for threads in (1, 2):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            rows += fresh.submit(_race, threads).result()
    for index in (["threads", "particles"], "particles"):
        best = pd.DataFrame(rows).pivot_table("ns", index, "filter", aggfunc="min")
        print(best.assign(ratio=best["JAX"] / best["torchbgc"]).round(1))


def stiff() -> None:
    """Iron and its ligand: each solver's time and error on free runs from the prior, and then `sample`."""
    model = recipe("Iron")["Iron"]
    data = torchbgc.simulate(model, end=DAYS, progress=False)
    exact_system = bound(model, data, solver="dopri5", rtol=1e-9, dtype="float64")
    source = random_source(0)
    batch = exact_system.space.complete(exact_system.space.draw(source, 256)), draw_keys(source, 256)
    exact = exact_system.simulate(*batch)
    systems = {
        (solver, rtol): bound(model, data, solver=solver, rtol=rtol)
        for solver in ("rk43", "rosenbrock")
        for rtol in (1e-2, 1e-3, 1e-4)
    }
    errors = {key: float((system.simulate(*batch) / exact - 1).abs().max()) for key, system in systems.items()}
    seconds = interleaved({key: lambda one=one: one.simulate(*batch) for key, one in systems.items()}, 3)
    table = pd.DataFrame({"seconds": seconds, "largest error": errors})
    print(table.assign(speed_up=seconds["rk43", 1e-3] / table["seconds"]).to_string())

    os.environ["TORCHBGC_KERNEL_CACHE"] = tempfile.mkdtemp()
    run = torchbgc.sample(model, data, progress=False)
    print(f"sample: {run.facts['seconds']:.0f} s, trusted {run.summary().trusted}")


def sites() -> None:
    """A batch of filters at more and more sites."""
    from torchbgc.api.choices import make_likelihood

    model = torchbgc.load_model("npz")
    calls = {}
    for count in (1, 4, 16):
        data = torchbgc.simulate(model, sites=list(map(str, range(count))), end=DAYS, progress=False)
        system = bind(
            model, Inputs(data, sites="site"), torchbgc.Polygons(), torchbgc.Compute(), demand=Demand()
        )
        likelihood = make_likelihood("particle", system, FilterOptions(64))
        batch = system.space.typical_parameters().repeat(256, 1), draw_keys(random_source(0), 256)
        calls[count] = lambda likelihood=likelihood, batch=batch: likelihood(*batch)
    for count, seconds in interleaved(calls, 4).items():
        print(f"{count} sites: {1e3 * seconds / count:.1f} ms for each")


if __name__ == "__main__":
    run_parts(vectors, stiff, sites)
