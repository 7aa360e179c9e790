import gc
import os

import pytest
import torch
from helpers import quick, small_problem
from hypothesis import HealthCheck, settings
from simulated_cuda import Card

from ismart_dist import Solution
from ismart_dist.networks import restore_network
from ismart_dist.training import Options, Settings
from ismart_dist.training.trainer import first_checkpoint

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
torch.set_num_threads(1)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Compiled loops are kept out of the user's home."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks through all of torch


@pytest.fixture
def card(monkeypatch):
    """The whole test runs as on a GPU."""
    with Card(monkeypatch) as card:
        yield card


@pytest.fixture
def untrained():
    """Makes a solution with its first weights, which is far quicker than a step and its estimate."""

    def make(problem, core=None):
        settings = Settings.from_keys({"network.width": 4})
        start = first_checkpoint(problem, settings, torch.device("cpu"), 2**24, options=Options(core=core))
        network = restore_network(problem.solved, start.spec, start.weights, core)
        return Solution(problem, network, start.plan.stepping, {"steps": 0, "seconds": 0.0, "estimate": None})

    return make


@pytest.fixture(scope="session")
def trained():
    return quick(small_problem(), steps=250)
