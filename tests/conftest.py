import dask
import matplotlib.pyplot as plt
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from simulation import draw, fit

from doubleml_pce import DoubleMLPCE
from doubleml_pce.datasets import load_card


@pytest.fixture
def df():
    return draw(800, seed=0)


@pytest.fixture(scope="session")
def pce():
    """A fitted model that no test may change."""
    return fit(draw(2000, seed=1), n_rep=3)


@pytest.fixture(scope="session")
def card():
    """The paper's parametric fit."""
    return DoubleMLPCE(load_card(), "glm", "glm", "glm", n_folds=1, random_state=0).fit()


@pytest.fixture(scope="module")
def client():
    # Workers are forked from a server that has imported the package once, which saves seconds for each.
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["dask.dataframe", "distributed", "doubleml_pce", "lightgbm"])
        yield from local_client()


def local_client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
