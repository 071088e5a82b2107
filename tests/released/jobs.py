"""Small jobs for every command and method, on made-up data. The stored files are what a release made of them.

Add jobs freely. Never change one: its stored files would no longer be what it makes.
"""

import shutil
from pathlib import Path

import pandas as pd
import xarray as xr

import torchbgc

HERE = Path(__file__).parent
STORED = HERE.parent / "stored"
#: One folder for each release, named by its commit.
RELEASES = sorted(path for path in STORED.iterdir() if path.is_dir())

_LINEAR = "models.py:Linear --obs linear.csv"
_RELAXING = "models.py:Relaxing --obs linear.csv"
_CHAINS = "--chains 4 --warmup 6 --paths 4"
_COLUMN = "column --forcing station.nc --option layers=4 --option size_classes=2 --option steps_per_day=1"
_BLOOMS = "hab --obs counts.csv --connectivity links.csv --geometry bays.json --end 2021-01-31"
#: Each free parameter adds 4,000 draws of its prior to a file, so the bloom jobs keep two.
_FEW_FREE = (
    "--set tau0=0.9 --set tau1=0.98 --set mu0=0 --set lambda0=0 --set lambda2=0 --set b=150 "
    "--set sigma_eta=0.3 --set sigma_eps=0.5"
)

#: The job NAME writes NAME.nc. A forecast reads the result of a job above it.
JOBS = {
    "simulate-npzd": "simulate npzd --members 3 --end 8",
    "simulate-npz": "simulate npz --drift g=0.02 --every Chla=2 --end 8",
    "simulate-column": f"simulate {_COLUMN}",
    "simulate-hab": "simulate hab --option polygons=2 --option weeks=6 --set mu0=0",
    "particle-npz": "filter npz --obs ocean.csv --drift g=0.02 --set sigma_obs=0.5 --particles 256 --paths 4",
    "particle-hab": f"filter {_BLOOMS} {_FEW_FREE} --particles 256 --paths 4",
    "ukf": f"filter {_LINEAR} --method ukf --paths 4",
    "pmmh-npzd": f"sample npzd --obs ocean.csv --end 2019-04-07 --particles 16 {_CHAINS} --draws 8",
    "pmmh-hab": f"sample {_BLOOMS} {_FEW_FREE} --particles 64 {_CHAINS} --draws 8",
    "pmmh-ukf": f"sample {_LINEAR} --method pmmh-ukf {_CHAINS} --draws 8",
    "dram": f"sample {_RELAXING} --method dram {_CHAINS} --draws 8",
    "dram-algae": f"sample algae --obs lake.csv --set mumax=0.5 {_CHAINS} --draws 8",
    "smc2": f"sample {_LINEAR} --method smc2 --particles 16 --draws 200 --paths 4",
    "svi": f"fit {_RELAXING} --steps 50",
    "svi-hab": f"fit {_BLOOMS} {_FEW_FREE} --restarts 2 --steps 50",
    "least-squares": f"fit {_COLUMN} --obs bottles.csv --restarts 2 --steps 2",
    "forecast-npzd": "forecast pmmh-npzd.nc --until 2019-04-12 --obs ocean.csv --members 4",
    "forecast-hab": "forecast particle-hab.nc --until 2021-02-14 --obs counts.csv --threshold 0.2 --members 4",
}
#: Jobs that Ctrl-C stopped part of the way when they were stored, PMMH within its warm-up.
INTERRUPTED_JOBS = {
    "pmmh-interrupted": f"sample {_LINEAR} --particles 16 {_CHAINS} --draws 8",
    "smc2-interrupted": JOBS["smc2"],
}
#: Commands that print what they find, and make no run.
QUERIES = {
    "models": "models",
    "models-npz": "models npz",
    "models-column": "models column",
    "inspect": "inspect ocean.csv",
    "summary": "summary smc2.nc",
    "report": "report ukf.nc -o report.html",
}


def lay_out_inputs():
    """Put the jobs' inputs in the working folder."""
    shutil.copytree(HERE / "inputs", ".", dirs_exist_ok=True)
    shutil.copy(HERE / "user_models.py", "models.py")
    fields = {"temperature": 12.0, "par": ("time", [150.0, 250.0]), "diffusivity": 1e-4, "nitrate": 4.0}
    xr.Dataset(fields, {"time": [0.0, 10.0]}).to_netcdf("station.nc")


def run_twin():
    """`twin` has no command."""
    design = torchbgc.Design({"x": 2})
    effort = {"particles": 16, "chains": 4, "warmup": 6, "draws": 8, "paths": 4}
    return torchbgc.twin("models.py:Linear", {"level": 1.5}, design, end=8, progress=False, **effort)


def table_columns(run):
    """The header of each CSV file that a run is exported to."""
    return {path.name: list(pd.read_csv(path)) for path in run.to_csv("tables", overwrite=True)}


def assert_has_tables(run, released):
    """It is exported to at least the files and columns that `table_columns` gave at a release."""
    tables = table_columns(run)
    for name, columns in released.items():
        assert name in tables and set(columns) <= set(tables[name]), name
