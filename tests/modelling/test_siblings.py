"""The modules beside a model's file are its own, and go with it to workers."""

import importlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import torchbgc
from torchbgc import workers

distributed = pytest.importorskip("distributed")

FILES = {
    "model.py": """
import torchbgc as bgc
import helpers
from lake.rates import doubled
from plain import part

class Filling(bgc.Model):
    states = {{"x": bgc.State()}}
    def initial(self, v, noise):
        return {{"x": 0.0}}
    def rates(self, v):
        import late
        return {{"x": helpers.rate() + doubled() + part.RATE + late.RATE + 0 * v.x}}
""",
    "helpers.py": "RATE = {rate}\ndef rate():\n    return RATE\n",
    "late.py": "RATE = {rate}\n",
    "plain/part.py": "RATE = {rate}\n",
    "lake/__init__.py": "",
    "lake/constants.py": "RATE = {rate}\n",
    "lake/rates.py": "def doubled():\n    from .constants import RATE\n    return 2 * RATE\n",
}


def folder_with(rate):
    """A model whose state grows by five times this rate."""
    folder = Path(f"rate {rate}").resolve()
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.format(rate=rate))
    return f"{folder}/model.py:Filling"


def assert_grows(model, rate, client=None):
    compute = torchbgc.Compute("torch", scheduler=client)
    run = torchbgc.simulate(model, members=2, end=1, compute=compute, progress=False)
    np.testing.assert_allclose(run["states"]["x"][..., -1], 5 * rate, rtol=1e-6)


def test_folders_keep_their_own_modules_in_any_thread():
    rates = [1, 2, 3, 4] * 3
    with ThreadPoolExecutor(4) as pool:
        models = list(pool.map(torchbgc.load_model, [folder_with(rate) for rate in rates]))
        list(pool.map(assert_grows, models, rates))
    assert not {"helpers", "late", "lake", "plain"} & sys.modules.keys()


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as made,
    ):
        yield made


def test_the_modules_reach_a_worker_that_cannot_see_them(client, monkeypatch):
    first, second = folder_with(1), folder_with(2)
    monkeypatch.syspath_prepend("rate 1")
    own = importlib.import_module("helpers")  # the program has imported one of them itself
    try:
        models = [torchbgc.load_model(name) for name in (first, second)]
        for model, rate in zip(models, (1, 2), strict=True):
            assert_grows(model, rate)
            Path(f"rate {rate}").rename(f"gone {rate}")
            assert_grows(model, rate, client)
        assert sys.modules["helpers"] is own
    finally:
        del sys.modules["helpers"]


def test_a_module_that_cannot_be_sent_is_named(client):
    name = folder_with(1)
    with Path("rate 1/helpers.py").open("a") as file:
        file.write("import threading\nLOCK = threading.Lock()\n")
    with pytest.raises(torchbgc.InputError, match="The module .* cannot be sent"):
        assert_grows(name, 1, client)


def test_each_thread_of_a_worker_keeps_its_own_copy():
    packed = workers._packed([1, 2])
    together = threading.Barrier(2)

    def twice(_):
        together.wait()
        return [workers._on_worker(lambda shared: shared, packed, ()) for _ in range(2)]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(twice, range(2))
    assert first[0] is first[1] and first[0] is not second[0]
