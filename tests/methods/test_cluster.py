import os

import pytest
import xarray as xr

import torchbgc
from tests.support import OBS, Linear
from torchbgc.methods import pmmh

distributed = pytest.importorskip("distributed")


def test_two_workers_give_the_same_draws_even_if_one_dies(monkeypatch):
    options, step, killed = {"particles": 20, "warmup": 2, "draws": 6, "paths": 8}, pmmh.PMMH.step, []
    alone = torchbgc.sample(Linear, OBS, **options)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:

        def killing(self, state, source, warmed):
            if warmed is None and not killed:  # it dies a moment later, while the next tasks run
                killed.append(next(iter(client.nthreads())))
                client.run(lambda: __import__("threading").Timer(0.02, os._exit, [1]).start(), workers=killed)
            return step(self, state, source, warmed)

        monkeypatch.setattr(pmmh.PMMH, "step", killing)
        spread = torchbgc.sample(
            Linear, OBS, compute=torchbgc.Compute(scheduler=cluster.scheduler_address), **options
        )
        assert killed[0] not in client.nthreads()
    for group in ("posterior", "states", "prior_states"):
        xr.testing.assert_equal(spread[group], alone[group])
