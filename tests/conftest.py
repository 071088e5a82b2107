import gc
import importlib.util
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchbgc
from tests.support import OBS, Linear

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)
gc.set_threshold(100_000)  # as the command does, since the imports leave a million objects to look through
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start

if not torch.cuda.is_available() and importlib.util.find_spec("triton"):
    with pytest.MonkeyPatch.context() as patch:  # Triton chooses its interpreter as it is first imported
        patch.setenv("TRITON_INTERPRET", "1")
        importlib.import_module("triton.language")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no GPU here")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def linear_posterior():
    return torchbgc.sample(Linear, OBS, chains=16, warmup=20, draws=150, paths=2400, progress=False)
