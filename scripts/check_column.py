"""Accuracy of the water column: its solver from polar to tropical seas, and its fits."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from column_by_scipy import with_scipy
from common import SEEDS, data, peak_gigabytes, run_parts

import torchbgc
from torchbgc import plots
from torchbgc.modelling.column import error_parameters, with_error_parameters
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs

TRUTH = {
    "p_max_a": 30,
    "p_max_b": -0.5,
    "alpha_P": 0.08,
    "G_max": 2.5,
    "k_G": 0.8,
    "affinity_a": 0.8,
    "affinity_b": -0.3,
}
DAYS = 120
#: Prior draws for each sea. With the default parameters they fill one block of lanes.
DRAWS = 7
#: A tight solve takes at least this many steps a day, and this many times those of the solve that it judges.
TIGHT_STEPS, TIGHT_REFINEMENT = 1024, 4
#: A tracer below this share of its largest value is judged as if it were at that share.
DIED_OUT = 1e-6


class Sea(NamedTuple):
    temperature: float
    par: float
    diffusivity: float
    nitrate: float
    bottom: str

    def system(self) -> ColumnSystem:
        model = torchbgc.load_model("column", period=0, bottom_nitrate=self.bottom)
        forcing = xr.Dataset({name: value for name, value in self._asdict().items() if name != "bottom"})
        forcing["diffusivity"].attrs["units"] = "m2 s-1"
        inputs = read_column(model, Inputs(forcing=forcing, end=DAYS), simulating=True)
        return ColumnSystem(model, inputs, torchbgc.Compute(), every_trajectory=True)


def errors(found: np.ndarray, exact: np.ndarray, widths: np.ndarray) -> dict[str, float]:
    """The worst over [days, tracers, layers]: in a total, and in a cell as a share of its profile's peak."""

    def worst(error: np.ndarray, size: np.ndarray) -> float:
        return float((error / np.maximum(size, DIED_OUT * size.max(0))).max())

    return {
        "totals": worst(abs((found - exact) @ widths), exact @ widths),
        "profiles": worst(abs(found - exact).max(2), exact.max(2)),
    }


def at_fixed_steps(system: ColumnSystem, parameters: torch.Tensor, steps: int) -> np.ndarray:
    """[sets, days, tracers, layers]"""
    return system.control.run(system.solver.table(parameters), range(DAYS + 1), steps)[:, :, :-1, 0].numpy()


def grid() -> None:
    """The default solve against a tight one, in 108 seas, at the default parameters and at prior draws."""
    seas = itertools.product(
        (-2.0, 14.0, 30.0), (10.0, 200.0, 1500.0), (1e-6, 1e-4, 1e-1), (0.1, 30.0), ("free", "auto")
    )
    source = np.random.default_rng(0)
    rows = []
    for sea in itertools.starmap(Sea, seas):
        system = sea.system()
        space = system.space
        parameters = space.complete(torch.cat([space.typical()[None], space.draw(source, DRAWS)]))
        fields = system.daily_fields(parameters)
        found = torch.stack([fields[name][:, :, 0].transpose(0, 1) for name in system.model.tracers], 2).numpy()
        choices = system.control.choices(system.solver.table(parameters))
        finest = max(choice.steps for choice in choices if not choice.fault)
        exact = at_fixed_steps(system, parameters, max(TIGHT_STEPS, TIGHT_REFINEMENT * finest))
        for n, choice in enumerate(choices):
            row = {
                "parameters": "drawn" if n else "default",
                "steps": choice.steps,
                "flagged": bool(choice.fault),
            }
            rows.append(sea._asdict() | row | errors(found[n], exact[n], system.model.widths))
    table = pd.DataFrame(rows)
    passed = table[~table["flagged"]]
    print(table.groupby("parameters")["flagged"].agg(["size", "sum"]))
    print(passed.groupby("parameters")[["steps", "totals", "profiles"]].agg(["median", "max"]))
    print("Flagged:", table[table["flagged"]].to_string(), sep="\n")
    print(f"{(passed[['totals', 'profiles']].max(axis=1) > 0.02).sum()} runs are over 2% off and not flagged.")


def tight() -> None:
    """The tight solve against SciPy's LSODA at 1e-9, on equations that are written out separately."""
    for sea in (
        Sea(-2.0, 10.0, 1e-1, 30.0, "free"),
        Sea(14.0, 200.0, 1e-4, 0.1, "auto"),
        Sea(25.0, 800.0, 1e-5, 10.0, "free"),
        Sea(30.0, 1500.0, 1e-6, 30.0, "free"),
        Sea(30.0, 1500.0, 1e-1, 0.1, "auto"),
    ):
        system = sea.system()
        parameters = system.space.typical_parameters()
        exact = with_scipy(system.solver, parameters, 0, range(DAYS + 1), 1e-9)
        found = errors(at_fixed_steps(system, parameters, TIGHT_STEPS)[0], exact, system.model.widths)
        print(sea, ", ".join(f"{name} {error:.4%}" for name, error in found.items()))


def twin() -> None:
    """280 trajectories, 304 days and 28 events. The fit starts from the defaults, far from the truth."""
    model = torchbgc.load_model("column", trajectories=280)
    synthetic = torchbgc.simulate(model, params=TRUTH, progress=False)
    run = torchbgc.fit(model, synthetic, progress=False)
    table = run.summary().table.assign(truth=pd.Series(TRUTH))
    print(
        run,
        table.assign(errors_off=(table["estimate"] - table["truth"]) / table["standard_error"]).round(3),
        sep="\n",
    )
    print(f"peak {peak_gigabytes():.2f} GB")


def aloha() -> None:
    """Station ALOHA: fit every other sampling day, follow the fit's advice, and judge both on the rest."""
    bottles, forcing = pd.read_csv(data("hot/observations.csv")), data("hot/forcing.nc")
    fitted = bottles["day_of_year"].isin(np.unique(bottles["day_of_year"])[::2])
    priors = {}
    for name in ("aloha", "aloha-freed"):
        model = torchbgc.load_model("column").with_priors(priors)
        run = torchbgc.fit(model, bottles[fitted], forcing=forcing, progress=False)
        cost = torchbgc.profile_cost(model, bottles[~fitted], forcing=forcing)
        after, before = cost(
            torch.stack([torch.tensor(run["estimate"]["estimate"].values), cost.space.typical()])
        ).tolist()
        plots.plot_profiles(run).savefig(f"{name}.png", dpi=80)
        print(
            run,
            f"{name}: held-out cost {after:.2f}, against {before:.2f} at the defaults, or {after / before:.3f}",
            sep="\n",
        )
        priors = dict(re.findall(r"--prior '(\w+)=(.*?)'", " ".join(run.summary().notes)))


def aloha_posterior() -> None:
    """`sample` at Station ALOHA, with its defaults."""
    for seed in SEEDS:
        obs, forcing = data("hot/observations.csv"), data("hot/forcing.nc")
        print(torchbgc.sample("column", obs, forcing=forcing, seed=seed, progress=False))
    print(f"peak {peak_gigabytes():.2f} GB")


def coverage() -> None:
    """Twenty small twins, with all truths from the priors. In every other one, the lowest PON is censored."""
    model = torchbgc.load_model("column", layers=6, size_classes=2, bottom_nitrate="free")
    forcing = xr.Dataset({"temperature": 5.0, "par": 200.0, "nitrate": 4.0, "diffusivity": 1e-4})
    forcing["diffusivity"].attrs["units"] = "m2 s-1"
    model = model.with_priors({f"error_sd_{name}": "LogNormal(log(0.2), 0.5)" for name in model.observed})
    space = ParameterSpace(with_error_parameters(model, error_parameters(model)).parameters)
    held = []
    for seed in range(20):
        truth = pd.Series(space.draw(np.random.default_rng(seed), 1)[0].numpy(), space.names)
        twin = torchbgc.simulate(
            model, params=truth.to_dict(), forcing=forcing, end=40, seed=seed, progress=False
        )
        limits = {"PON": float(twin["observed_data"]["PON"].quantile(0.2))} if seed % 2 else {}
        reading = torchbgc.Reading(detection_limit=limits)
        run = torchbgc.sample(model, twin, seed=seed, reading=reading, paths=0, progress=False)
        low, high = (run["posterior"].quantile(level).to_pandas()[space.names] for level in (0.05, 0.95))
        held.append((low <= truth) & (truth <= high))
        print(
            f"{seed}: {run.facts['seconds']:.0f} s, {held[-1].sum()} of {len(truth)} held",
            *run.summary().problems,
        )
    shares = pd.DataFrame(held).mean()
    of_errors = shares.index.str.startswith("error_")
    print(
        shares.to_string(),
        f"model {shares[~of_errors].mean():.3f}, errors {shares[of_errors].mean():.3f}",
        sep="\n",
    )


if __name__ == "__main__":
    run_parts(grid, tight, twin, aloha, aloha_posterior, coverage)
