"""`simulate`, `fit` and `forecast` for blooms on a network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.forecasting import inherited_problems, with_history
from torchbgc.api.job import Job
from torchbgc.api.networks import network_groups, network_inputs, state_groups, weekly_group
from torchbgc.api.paths import PRIOR_DRAWS
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.adapted import exceedance, filter_weeks
from torchbgc.methods.ascent import elbo_group, seeded
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.checkpoint import digest
from torchbgc.results.groups import draw_axes, parameter_group, score_group
from torchbgc.results.run import Run
from torchbgc.systems.network.network import Network
from torchbgc.systems.network.system import NetworkSolver

#: The detection limit of simulated counts, unless one is given.
SIMULATED_LIMIT = 0.02
_PATHS = 200
TOO_NARROW = (
    "Variational intervals are too narrow. Against PMMH on 3 polygons, they had about half the right width "
    "for alpha, b and the sigmas, and a 25th of it for gamma, which those data left open."
)
_THIN = (
    "Under 15% of the polygon-weeks have a count, so the fit depends on its start. On simulated data this "
    "thin, gamma and the sigmas came out 45-75% too high, far outside their intervals. Take the estimates "
    "as rough. More --restarts may find a higher ELBO."
)


def _solver(job: Job, network: Network, members: int) -> tuple[NetworkSolver, ParameterSpace]:
    target = replace(job.compute, backend="torch").target()
    target.require_memory(
        48.0 * members * network.residency.size,
        "This run of the network",
        "Use fewer members, weeks or polygons.",
    )
    return NetworkSolver(job.model, network, target.device), ParameterSpace(job.model.parameters, target.device)


def _where(solver: NetworkSolver) -> dict[str, object]:
    return {
        "polygons": len(solver.volumes),
        "weeks": len(solver.in_season) - 1,
        "backend": "torch",
        "device": str(solver.device),
    }


def simulate_network(job: Job, members: int) -> Run:
    network, source = network_inputs(job), random_source(job.seed, "simulate")
    solver, space = _solver(job, network, members)
    values = space.typical()[None] if members == 1 else space.draw(source, members)
    states = {name: paths[:, 1:] for name, paths in solver.simulate(space.complete(values), source).items()}
    if members == 1:
        density = states["density"][0].cpu().numpy()
        rows, polygons = np.nonzero(source.random(density.shape) < job.model.sampled)
        if len(network.counts):
            rows, polygons = network.counts["row"].to_numpy() - 1, network.counts["polygon"].to_numpy()
        y = density[rows, polygons] * np.exp(
            job.model.parameters["sigma_eps"].typical * source.standard_normal(len(rows))
        )
        limit = job.reading.detection_limit.get("density", SIMULATED_LIMIT)
        network = replace(
            network,
            counts=pd.DataFrame(
                {"row": rows + 1, "polygon": polygons, "value": y.clip(limit), "censored": y <= limit}
            ),
        )
    groups = network_groups(network) | state_groups(network, states, draw_axes(1, members))
    groups["prior"] = parameter_group(space.free, values[None])
    return job.finish("ensemble", groups, {"members": members}, {"members": members, **_where(solver)})


def _data_problems(network: Network) -> list[str]:
    seen = network.counts[~network.counts["censored"]]
    if not len(seen):
        return ["No count is above the detection limit, so the data say nothing of growth or decay."]
    idle = np.convolve(network.in_season, np.ones(9))[: len(network.weeks)] == 0
    if (late := idle[seen["row"]].mean()) > 0.05:
        return [
            f"{late:.0%} of the detections come over eight weeks after the season, when the model allows only "
            "decay. Set it, as in --option season=1,12."
        ]
    return []


def fit_blooms(job: Job, restarts: int, steps: int) -> Run:
    from torchbgc.methods.blooms import fit_network  # Pyro is slow to import

    network, source = network_inputs(job), random_source(job.seed, "draws")
    solver, space = _solver(job, network, _PATHS)
    if not len(space):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one with --prior.")
    data = digest(
        network.counts, network.shares, network.in_season, network.waterways.volumes, *network.drivers.values()
    )
    done = fit_network(
        job.model,
        network,
        job.compute,
        restarts,
        steps,
        job.seed,
        job.checkpoint,
        job.identity(data, job.model.name),
        job.progress,
    )
    guide, ascent, draws = done[0].guide, done[0].ascent, []
    with torch.no_grad(), seeded(job.seed, "draws"):
        for _ in range(_PATHS):
            u, log_mass = guide()
            favourable, started = guide.enumerated.probabilities(guide.enumerated.named(u), log_mass)
            draws.append((u, favourable.float(), started.float(), (log_mass.exp() / solver.volumes).float()))
        u, *paths = map(torch.stack, zip(*draws, strict=True))
        more = guide.mean + solver.tensor(source.standard_normal((2000 - _PATHS, len(space)))) @ guide.root.T
    states = dict(zip(("favourable", "initiation", "density"), paths, strict=True))
    groups = (
        network_groups(network)
        | state_groups(network, states, draw_axes(1, _PATHS))
        | {"elbo": elbo_group([r.ascent for r in done])}
    )
    groups["posterior"] = parameter_group(space.free, space.constrain(torch.cat([u, more]))[None])
    groups["prior"] = parameter_group(space.free, space.draw(source, PRIOR_DRAWS)[None], proper_only=True)
    notes = [
        TOO_NARROW,
        f"The restarts reached ELBOs of {', '.join(f'{r.ascent.level:.0f}' for r in done)}, and the best is "
        "kept.",
    ]
    facts = {"elbo": ascent.level, "steps": len(ascent.elbo), "converged": ascent.converged, **_where(solver)}
    return job.finish(
        "svi",
        groups,
        {"restarts": restarts, "steps": steps},
        facts,
        _data_problems(network) + [_THIN] * network.thinly_sampled + ascent.problems,
        notes,
    )


def _brier_scores(network: Network, forecasts: dict[str, np.ndarray], run: Run, threshold: float) -> xr.Dataset:
    """Persistence repeats the site's last count. Climatology is the fitted counts' rate in that month."""
    counts, names, past = network.counts, network.waterways.names, run["observed_data"].to_dataframe()
    happened = ((counts["value"] > threshold) & ~counts["censored"]).astype(float)
    past["above"] = ((past["density"] > threshold) & (past["density_censored"] == 0)).astype(float)
    times = past["time_density"]
    days = (times - pd.Timestamp(0)).dt.days + 3 if network.dated else times
    months = replace(network, weeks=(days // 7).to_numpy(int)).months
    by_month = past["above"].groupby(months).mean().reindex(range(1, 13)).fillna(past["above"].mean())
    latest = np.full(network.residency.shape, np.nan)
    latest[counts["row"], counts["polygon"]] = happened
    latest[0] = past.groupby("site")["above"].last().reindex(names).fillna(0)
    at = counts["row"].to_numpy() - 1, counts["polygon"].to_numpy()
    given = {name: chance[at] for name, chance in forecasts.items()}
    given |= {
        "persistence": pd.DataFrame(latest).ffill().to_numpy()[at],
        "climatology": by_month.to_numpy()[network.months[counts["row"]] - 1],
    }
    return score_group(
        {
            name: {"count": len(counts), "brier": np.mean((chance - happened) ** 2)}
            for name, chance in given.items()
        }
    )


def _rolling(
    solver: NetworkSolver,
    parameters: Tensor,
    start: tuple[Tensor, Tensor],
    threshold: float,
    source: np.random.Generator,
) -> np.ndarray:
    """One week ahead, given all of the counts before it, at the parameters' medians."""
    p, log_mass = (
        solver.named(parameters.median(0).values),
        (start[1] * solver.volumes + solver.background).log(),
    )
    return (
        torch.stack(
            [
                exceedance(solver, p, week, threshold)
                for week in filter_weeks(solver, p, start[0][:, 0], log_mass, source)
            ]
        )
        .cpu()
        .numpy()
    )


def forecast_network(job: Job, run: Run, members: int, threshold: float | None) -> Run:
    if threshold is None or not 0 < threshold < np.inf:
        raise InputError("A bloom forecast needs a positive --threshold, in the units of the counts.")
    network, source, last = (
        network_inputs(job, run),
        random_source(job.seed, "forecast"),
        run["states"].isel(time=-1),
    )
    solver, space = _solver(job, network, members)
    if list(network.waterways.names) != list(last["polygon"].values):
        raise InputError("The forecast's network must have the same polygons as the run's.")
    chosen, values = np.arange(members) % last["favourable"].size, np.zeros((members, 0))
    if len(space):
        drawn = run["posterior" if "posterior" in run else "prior"].sel(chain=last["chain"], draw=last["draw"])
        values = np.stack([drawn[name].values.ravel()[chosen] for name in space.names], 1)
    E = source.random(members) < last["favourable"].values.ravel()[chosen]
    start = (
        solver.tensor(E[:, None]),
        solver.tensor(last["density"].values.reshape(-1, len(solver.volumes))[chosen]),
    )
    parameters = space.complete(solver.tensor(values))
    states = {name: paths[:, 1:] for name, paths in solver.simulate(parameters, source, start).items()}
    counted = torch.special.ndtr(
        (states["density"] / threshold).log() / solver.named(parameters)["sigma_eps"][..., None]
    )
    risk = {name: states[name].mean(0) for name in ("favourable", "initiation")}
    risk |= {
        "exceedance": (states["density"] > threshold).double().mean(0),
        "count_exceedance": counted.mean(0),
    }
    groups = network_groups(network) | {"risk": weekly_group(network, risk)}
    groups["states"] = state_groups(
        network, {name: paths[:_PATHS] for name, paths in states.items()}, draw_axes(1, min(members, _PATHS))
    )["states"]
    if len(network.counts) and "observed_data" in run:
        ahead = _rolling(solver, parameters, start, threshold, source)
        groups["one_step_ahead"] = weekly_group(network, {"count_exceedance": ahead})
        forecasts = {"one week ahead": ahead, "from the end of the run": risk["count_exceedance"].cpu().numpy()}
        groups["scores"] = _brier_scores(network, forecasts, run, threshold)
    week, polygon = np.unravel_index(int(risk["exceedance"].argmax()), risk["exceedance"].shape)
    note = (
        f"The highest risk is {float(risk['exceedance'].max()):.0%}, at {network.waterways.names[polygon]} in "
        f"week {week + 1} of the forecast."
    )
    facts = {"threshold": threshold, "members": members, **_where(solver)}
    return job.finish(
        "ensemble",
        with_history(run, groups),
        {"members": members},
        facts,
        inherited_problems(run),
        [note] + [TOO_NARROW] * ("elbo" in run),
    )
