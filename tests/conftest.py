import matplotlib.pyplot as plt
import pytest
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


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
