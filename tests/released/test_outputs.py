"""Each job still gives the groups, JSON keys and tables that a release gave. It may give more."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import torchbgc
from tests.released.jobs import JOBS, QUERIES, RELEASES, assert_has_tables, run_twin
from tests.support import printed_by

pytestmark = pytest.mark.filterwarnings("ignore:No --forcing")


def stored_outputs(names):
    paths = [release / f"{name}.json" for release in RELEASES for name in names]
    return [pytest.param(path, id=f"{path.parent.name}-{path.stem}") for path in paths if path.exists()]


def kind_of(value):
    """An integer may become a float, but a number may not become text."""
    return float if type(value) is int else type(value)


def assert_has_keys(found, released, place):
    """At every depth, with values of the same kind. Null stands for NaN or 'not given'."""
    if released is None or (found is None and kind_of(released) is float):
        return
    assert kind_of(found) is kind_of(released), place
    if isinstance(released, dict):
        assert sorted(released.keys() - found.keys()) == [], place
        for key in released:
            assert_has_keys(found[key], released[key], f"{place}.{key}")


def assert_has_groups(found, released):
    assert sorted(released.attrs.keys() - found.attrs.keys()) == []
    for name, group in released.children.items():
        assert name in found.children
        for label, old in group.variables.items():
            place = f"{name}/{label}"
            assert label in found[name].variables, place
            new = found[name].variables[label]
            assert new.dims == old.dims, place
            assert new.attrs.get("units") == old.attrs.get("units"), place
            if label == "time" or name.endswith("posterior"):
                assert new.shape == old.shape, place
            if label in ("time", "polygon", "parameter", "scored"):
                assert np.isin(old.values, new.values).all(), place


def assert_like_release(path, printed, stored):
    released = json.loads(stored.read_text())
    assert_has_keys(printed, released["printed"], "printed")
    with xr.open_datatree(path) as new, xr.open_datatree(stored.with_suffix(".nc")) as old:
        assert_has_groups(new, old)
        assert new.attrs["command"] == old.attrs["command"]
        assert new.attrs["model"] == old.attrs["model"]
        for name in ("settings", "facts", "problems", "notes"):
            assert_has_keys(json.loads(new.attrs[name]), json.loads(old.attrs[name]), name)
    assert_has_tables(torchbgc.open_run(path), released["tables"])


def copy_results(stored):
    for path in stored.parent.glob("*.nc"):
        shutil.copy(path, ".")


@pytest.mark.parametrize("stored", stored_outputs(JOBS))
def test_a_job(stored):
    """The forecasts start from a stored result, as a user's would."""
    copy_results(stored)
    printed = printed_by(f"{JOBS[stored.stem]} -o new.nc")
    assert_like_release("new.nc", printed, stored)


@pytest.mark.parametrize("stored", stored_outputs(["twin"]))
def test_a_twin(stored):
    run = run_twin()
    run.save("new.nc")
    assert_like_release("new.nc", run.summary().to_dict(), stored)


@pytest.mark.parametrize("stored", stored_outputs(QUERIES))
def test_a_query(stored):
    copy_results(stored)
    assert_has_keys(printed_by(QUERIES[stored.stem]), json.loads(stored.read_text())["printed"], "printed")


def test_doctor():
    """Its findings describe a machine, so they are not stored."""
    working = {"works": True, "reason": None, "largest_difference": 0.0, "ns_per_particle_day": 0.0}
    untold = {"works": True, "reason": None}
    released = {
        "machine": {"system": "", "processor": "", "cores": 0, "lanes": 0, "gpu": None},
        "versions": dict.fromkeys(["torchbgc", "python", "torch", "llvmlite", "pyro-ppl"], "")
        | {"triton": None},
        "backends": {
            "fused on cpu": working,
            "torch on cpu": working,
            "fused on cuda": untold,
            "torch on cuda": untold,
        },
    }
    assert_has_keys(printed_by("doctor"), released, "printed")
