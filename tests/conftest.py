import gc
import os

import pytest
import torch
from helpers import quick, small_problem
from hypothesis import HealthCheck, settings
from simulated_cuda import Card

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
torch.set_num_threads(1)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks through all of torch


@pytest.fixture
def card(monkeypatch):
    """The whole test runs as on a GPU."""
    with Card(monkeypatch) as card:
        yield card


@pytest.fixture(scope="session")
def trained():
    return quick(small_problem(), steps=250)
