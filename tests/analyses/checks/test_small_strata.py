"""Confidence sets for a stratum whose share is near zero."""

import numpy as np
import pytest
from messages import warned
from simulation import draw, fit

from doubleml_pce.results.intervals.sets import majority

#: A first stage that makes 2 % of the units compliers.
WEAK = 0.083


def holds(intervals, value):
    return any(low <= value <= high for low, high in intervals)


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
def test_the_set_is_where_a_plain_t_test_accepts():
    shapes = set()
    for seed in range(12):
        pce = fit(draw(500, seed, first_stage=0.3), n_rep=3 if seed % 2 else 1)
        found, parts = pce.robust_confset(0.9)["compliers"], pce.psi_elements
        for t in np.tan(np.linspace(-1.56, 1.56, 101)) + 1.8:
            score = (parts["psi_b"] + t * parts["psi_a"])[:, :, 0]
            accepted = np.abs(score.mean(axis=0)) / score.std(axis=0) * np.sqrt(500) <= 1.6448536
            assert holds(found, t) == (accepted.mean() >= 0.5)
        shapes.add((len(found), np.isinf(found[0][0])))
    assert shapes >= {(1, False), (1, True)}


def test_a_majority_of_rays_and_intervals():
    rays = [(-np.inf, 0.0), (2.0, np.inf)]
    assert majority([rays, rays, [(-1.0, 1.0)]]) == rays
    assert majority([rays, [(-1.0, 3.0)], [(1.0, 5.0)]]) == [(-1.0, 0.0), (1.0, 5.0)]


def test_a_small_stratum_warns_and_gets_the_span_of_its_set():
    with warned("small_stratum"):
        pce = fit(draw(500, 0, first_stage=WEAK))
    found = pce.robust_confset()["compliers"]
    np.testing.assert_allclose(pce.confint().loc["compliers"], [found[0][0], found[-1][1]])
    assert "robust set" in str(pce)
    assert "robust set" in pce._repr_html_()


def test_for_large_strata_the_set_is_the_usual_interval(pce):
    np.testing.assert_allclose(np.concatenate(list(pce.robust_confset().values())), pce.confint(), atol=0.01)
    assert "robust set" not in str(pce)
