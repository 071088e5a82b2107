"""Accuracy of the water column's fit, on a twin and on real bottles."""

import numpy as np
import pandas as pd
import torch
from common import data, peak_gigabytes, run_parts

import torchbgc
from torchbgc import plots

TRUTH = {
    "p_max_a": 30,
    "p_max_b": -0.5,
    "alpha_P": 0.08,
    "G_max": 2.5,
    "k_G": 0.8,
    "affinity_a": 0.8,
    "affinity_b": -0.3,
}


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
    """Station ALOHA: fit every other sampling day, and judge on the rest. It writes the profiles."""
    bottles, forcing = pd.read_csv(data("hot/observations.csv")), data("hot/forcing.nc")
    fitted = bottles["day_of_year"].isin(np.unique(bottles["day_of_year"])[::2])
    for name, priors in (
        ("aloha", {}),
        ("aloha-freed", {"theta": "Uniform(0.2, 6)", "w_POM": "Uniform(0.1, 20)"}),
    ):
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


if __name__ == "__main__":
    run_parts(twin, aloha)
