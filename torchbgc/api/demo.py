"""`demo`: the whole workflow on built-in data."""

from pathlib import Path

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
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike, check_output, make_folder
from torchbgc.systems.box.design import Design

#: Near the posterior at Ocean Station Papa. The other parameters keep their prior medians.
TRUTH = {"mu_g_max": 1.6, "mu_Cl_Z": 0.3, "mu_I_Z": 3.5, "mu_m_Q": 0.02, "PDF": 0.12, "ZDF": 0.1}
_FITTED_DAYS, _ALL_DAYS = 1095, 1460
#: The days with samples, as sparse as the real series. Chlorophyll is missing on every fourth.
_CRUISES = 91


def demo(
    folder: PathLike = "torchbgc-demo",
    *,
    draws: int | None = None,
    seed: int = 0,
    compute: Compute | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """A twin of Ocean Station Papa: three years fitted, a fourth forecast, and the report. Returns the fit."""
    folder = make_folder(folder)
    say = Progress(progress).say
    data, posterior, ahead, page, figure = (
        check_output(folder / name, overwrite)
        for name in ("data.nc", "posterior.nc", "forecast.nc", "report.html", "states.png")
    )
    days = np.sort(random_source(seed, "cruises").uniform(1, _ALL_DAYS, _CRUISES))
    space = ParameterSpace(NPZD.parameters)
    truth = dict(zip(space.names, space.typical().tolist(), strict=True)) | TRUTH
    say(f"Simulating four years at Ocean Station Papa, sampled on {_CRUISES} days ...")
    design = Design({"N": days, "Chla": days[np.arange(len(days)) % 4 > 0]})
    synthetic = simulate(
        "npzd",
        design=design,
        params=truth,
        start="1971-01-01",
        end=_ALL_DAYS,
        seed=seed,
        compute=compute,
        output=data,
        overwrite=True,
        progress=False,
    )
    fitted = with_truth(
        sample("npzd", data, draws=draws, end=_FITTED_DAYS, seed=seed, compute=compute, progress=progress),
        synthetic,
    )
    fitted.save(posterior, overwrite=True)
    say("Forecasting the fourth year ...")
    onward = forecast(
        fitted,
        _ALL_DAYS,
        members=1000,
        obs=data,
        seed=seed,
        compute=compute,
        output=ahead,
        overwrite=True,
        progress=False,
    )
    report(onward, page, overwrite=True)
    with DRAWING:
        plot_states(onward, ["N", "Chla", "Z"]).savefig(figure, dpi=110)
    say(f"Wrote {Path(folder)}. Open {page} in a browser.")
    return fitted
