"""On Dask workers, every job gives the draws of one process."""

import os
from functools import partial
from unittest import mock

import pytest

import torchbgc
from tests.methods.jobs import JOBS, assert_same_run
from tests.support import OBS, Linear
from torchbgc.methods.pmmh import PMMH

distributed = pytest.importorskip("distributed")


def local_cluster():
    return distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


@pytest.fixture(scope="module")
def client():
    with local_cluster() as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def on_workers(job, client):
    """The job's run, and the tasks that it gave to the workers."""
    with mock.patch.object(client, "submit", wraps=client.submit) as submit:
        return job(compute=torchbgc.Compute(scheduler=client)), {
            call.args[1].__name__ for call in submit.mock_calls
        }


@pytest.mark.parametrize("name", JOBS)
def test_a_method_gives_the_same_draws(name, client):
    spread, tasks = on_workers(JOBS[name], client)
    assert_same_run(spread, JOBS[name]())
    if name != "gibbs":  # its chains move together, in one process
        assert {"svi on blooms": "advance", "least squares": "iterate"}.get(name, "_returned") in tasks


def test_a_new_methods_likelihoods_are_shared_out(client):
    """With no paths, nothing else is."""
    assert on_workers(partial(JOBS["from outside"], paths=0), client)[1]


def test_ensembles_and_forecasts_are_the_same(client):
    ensemble = partial(torchbgc.simulate, Linear, members=9, end=5)
    for job in (ensemble, partial(torchbgc.forecast, ensemble(), 9, members=20)):
        spread, tasks = on_workers(job, client)
        assert tasks
        assert_same_run(spread, job())


def test_indices_rankings_and_likelihoods_are_the_same(client):
    designs = [torchbgc.Design({"x": 1}), torchbgc.Design({"x": 3})]
    indices = partial(torchbgc.sensitivity, Linear, end=3, samples=128)
    ranking = partial(torchbgc.rank_designs, Linear, designs, end=3, twins=2, checked=0)
    for job in (indices, ranking):
        spread, tasks = on_workers(job, client)
        assert tasks
        assert_same_run(spread, job())

    def values(**how):
        return torchbgc.likelihood(Linear, OBS, **how)([[0.0], [1.0], [2.0]], seed=3)

    spread, tasks = on_workers(values, client)
    assert tasks and (spread == values()).all()


def test_the_draws_are_the_same_even_if_a_worker_dies(monkeypatch):
    alone, move, killed = JOBS["pmmh"](), PMMH.move, []
    with local_cluster() as cluster, distributed.Client(cluster, set_as_default=False) as client:

        def killing(self, state, context, warming):
            if warming is None and not killed:  # it dies a moment later, while the next tasks run
                killed.append(next(iter(client.nthreads())))
                client.run(lambda: __import__("threading").Timer(0.02, os._exit, [1]).start(), workers=killed)
            return move(self, state, context, warming)

        monkeypatch.setattr(PMMH, "move", killing)
        spread = JOBS["pmmh"](compute=torchbgc.Compute(scheduler=cluster.scheduler_address))
        assert killed[0] not in client.nthreads()
    assert_same_run(spread, alone)
