import contextlib
from unittest import mock

import pytest

import torchbgc
from torchbgc.api import twin

FULL_SIZE = {name: getattr(torchbgc, name) for name in torchbgc.__all__}
_SMALL_COLUMN = {"layers": 4, "size_classes": 1, "trajectories": 2}
_LAKE = {"time": [0, 60, 120], "flushing": [0.03] * 3, "temperature": [12, 20, 15], "P_in": [10] * 3}


def _small(model):
    """The built-in column on a coarse grid. It keeps its priors."""
    loaded = FULL_SIZE["load_model"](model) if model == "column" else model
    if getattr(loaded, "name", None) != "column":
        return model
    priors = {name: one.prior for name, one in loaded.parameters.items() if one.prior is not None}
    return FULL_SIZE["load_model"]("column", **_SMALL_COLUMN).with_priors(priors)


def _capped(name, **caps):
    def call(model, *arguments, **options):
        return FULL_SIZE[name](_small(model), *arguments, **options | caps)

    return call


def _sample(model, *arguments, **options):
    loaded = _small(FULL_SIZE["load_model"](model))
    effort = {"warmup": 2, "draws": 25, "chains": 4, "paths": 16}  # power-scaling needs 100 draws
    if isinstance(loaded, torchbgc.Model) and options.get("likelihood", "auto") == "auto":
        effort["particles"] = 32
    return FULL_SIZE["sample"](loaded, *arguments, **options | effort)


def _forecast(*arguments, **options):
    return FULL_SIZE["forecast"](*arguments, **options | {"members": 50})


@pytest.fixture
def shortened():
    """A context in which each command takes less effort than it is asked for."""
    short = {
        "sample": _sample,
        "simulate": _capped("simulate"),
        "fit": _capped("fit", restarts=1, steps=2),
        "filter": _capped("filter", particles=256),
        "forecast": _forecast,
        "rank_designs": _capped("rank_designs", twins=2, checked=0, end=30),
    }

    @contextlib.contextmanager
    def context():
        with mock.patch.multiple(torchbgc, **short), mock.patch.object(twin, "sample", _sample):
            yield

    return context


@pytest.fixture(scope="session")
def stand_ins(tmp_path_factory):
    """A folder with simulated data under the names `osp` and `algae`, so that no test downloads."""
    folder = tmp_path_factory.mktemp("data")
    papa = torchbgc.simulate("npzd", design=torchbgc.Design({"N": 90, "Chla": 90}), end=1825, progress=False)
    lake = torchbgc.simulate(
        "algae",
        forcing=_LAKE,
        design=torchbgc.Design({"A": 4, "Z": 4, "P": 4}),
        params={"th": 1.01, "rhoa": 0.08},
        progress=False,
    )
    for name, run in {"osp/obs.nc": papa, "osp/input.nc": papa, "algae/algaedata.mat": lake}.items():
        (folder / name).parent.mkdir(exist_ok=True)
        run.save(folder / name)
    return folder


@pytest.fixture(autouse=True)
def offline(stand_ins, monkeypatch):
    monkeypatch.setenv("TORCHBGC_DATA", str(stand_ins))
    monkeypatch.setenv("MPLBACKEND", "agg")
