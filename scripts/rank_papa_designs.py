"""For Station Papa in 1971-74: monthly nitrate, or weekly chlorophyll, or both and zooplankton?

It writes the result and its report to the folder that it is given, or else only prints.
"""

import sys
from pathlib import Path

from common import station_papa

import torchbgc
from torchbgc import Design

DESIGNS = {
    "monthly nitrate": Design({"N": 30}),
    "weekly chlorophyll": Design({"Chla": 7}),
    "both, and monthly zooplankton": Design({"N": 30, "Chla": 7, "Z": 30}),
}
#: Made up, to show their use: a net haul and its sorting cost far more than a filter or a bottle.
COSTS = {"N": 2.0, "Chla": 1.0, "Z": 10.0}

if __name__ == "__main__":
    papa = station_papa()
    parameters = [name for name, one in torchbgc.load_model("npzd").parameters.items() if one.prior is not None]
    run = torchbgc.rank_designs(
        "npzd",
        DESIGNS,
        of=[*parameters, "P", "Z"],
        costs=COSTS,
        forcing=papa["forcing"],
        start=0,
        end=papa["end"],
    )
    print(run)
    print(run["narrowing"]["narrowing"].mean("twin").to_pandas().T.round(2).to_string())
    for folder in map(Path, sys.argv[1:]):
        run.save(folder / "designs.nc", overwrite=True)
        torchbgc.report(run, folder / "designs.html", overwrite=True)
