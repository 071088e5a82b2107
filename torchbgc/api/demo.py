"""`demo`: the whole workflow on simulated data."""

import numpy as np

from torchbgc.api.forecast import forecast
from torchbgc.api.sample import sample
from torchbgc.api.simulate import simulate
from torchbgc.api.twin import with_truth
from torchbgc.compute import Compute
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.space import ParameterSpace
from torchbgc.models.npzd import NPZD
from torchbgc.plots.canvas import DRAWING
from torchbgc.plots.report import report
from torchbgc.plots.states import plot_states
from torchbgc.results.groups import evenly_spaced
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike, check_output, make_folder
from torchbgc.systems.box.design import Design

#: Near the posterior at Ocean Station Papa. The other parameters keep their prior medians.
TRUTH = {"mu_g_max": 1.6, "mu_Cl_Z": 0.3, "mu_I_Z": 3.5, "mu_m_Q": 0.02, "PDF": 0.12, "ZDF": 0.1}
_FITTED_DAYS, _ALL_DAYS = 1095, 1460
#: The days with samples, as sparse as the real series. Chlorophyll is missing on every fourth.
_CRUISES = 91
#: A path takes 0.4 MB in all the groups of both files, so these keep the folder under 40 MB.
_STORED_PATHS = 72


def demo(
    folder: PathLike = "torchbgc-demo",
    *,
    draws: int | None = None,
    seed: int = 0,
    compute: Compute | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """The whole workflow on simulated data: three years fitted, a fourth forecast, and the report.

    The data are like Ocean Station Papa's, but come from a known truth. Returns the fit. The files in `folder`
    keep only some of the paths that the report and the figure are drawn from, so that they stay small.
    """
    folder = make_folder(folder)
    say = Progress(progress).say
    data, posterior, ahead, page, picture = (
        check_output(folder / name, overwrite)
        for name in ("data.nc", "posterior.nc", "forecast.nc", "report.html", "states.png")
    )
    say(f"Simulating four years of data like Ocean Station Papa's, sampled on {_CRUISES} days ...")
    synthetic = _simulated(seed, compute)
    synthetic.save(data, overwrite=True)

    fitted = sample("npzd", data, draws=draws, end=_FITTED_DAYS, seed=seed, compute=compute, progress=progress)
    fitted = with_truth(fitted, synthetic)
    _with_fewer_paths(fitted).save(posterior, overwrite=True)

    say("Forecasting the fourth year ...")
    onward = forecast(fitted, _ALL_DAYS, members=1000, obs=data, seed=seed, compute=compute, progress=False)
    _with_fewer_paths(onward).save(ahead, overwrite=True)

    report(onward, page, overwrite=True)
    with DRAWING:
        figure = plot_states(onward, ["N", "Chla", "Z"])
        figure.supxlabel("Simulated data, from a known truth", fontsize=10)
        figure.savefig(picture, dpi=110)
    say(f"Wrote {folder}. Open {page} in a browser.")
    return fitted


def _simulated(seed: int, compute: Compute | None) -> Run:
    days = np.sort(random_source(seed, "cruises").uniform(1, _ALL_DAYS, _CRUISES))
    design = Design({"N": days, "Chla": days[np.arange(len(days)) % 4 > 0]})
    space = ParameterSpace(NPZD.parameters)
    truth = dict(zip(space.names, space.typical().tolist(), strict=True)) | TRUTH
    return simulate(
        "npzd",
        design=design,
        params=truth,
        start="1971-01-01",
        end=_ALL_DAYS,
        seed=seed,
        compute=compute,
        progress=False,
    )


def _with_fewer_paths(run: Run) -> Run:
    tree = run.tree.copy()
    for name, group in run.tree.children.items():
        if {"draw", "time"} <= set(group.dims):
            kept = evenly_spaced(group.sizes["draw"], group.sizes["chain"], _STORED_PATHS)
            tree[name] = run[name].isel(draw=kept)
    return Run(tree, run.model)
