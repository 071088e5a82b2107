"""Which teaches more about grazing: chlorophyll every 5 days, or chlorophyll and zooplankton every 10?"""

import pandas as pd

import torchbgc

DESIGNS = {"Chla": torchbgc.Design({"Chla": 5}), "Chla and Z": torchbgc.Design({"Chla": 10, "Z": 10})}
runs = {name: torchbgc.twin("npzd", design=design, end=365) for name, design in DESIGNS.items()}
print(pd.DataFrame({name: run.summary().table["sd/prior"] for name, run in runs.items()}).round(2))
