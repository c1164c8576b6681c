"""The score for a continuous S, by exact sums over a population that sits on the nodes."""

from itertools import product

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import multivariate_normal

from doubleml_pce.designs.continuous.copula import copula_tables, rank_cuts
from doubleml_pce.designs.continuous.laws import Law
from doubleml_pce.designs.continuous.residuals import ChangeLayout, ContinuousResiduals, Surface

#: By arm and x, the nodes, some of them tied.
NODES = np.array([[[0, 1, 1, 3, 4], [1, 2, 3, 3, 5]], [[0, 2, 3, 3, 6], [1, 1, 4, 5, 6]]], dtype=float)
MASSES = np.diff(rank_cuts(5))
P_X = np.array([0.4, 0.6])
P_Z = np.array([0.3, 0.6])
GRID = np.arange(7.0)
LAYOUT = ChangeLayout.within(0.0)


def mu(z, x, s):
    return z + x * s + 0.1 * (1 + z) * s**2


def copula_masses(rho):
    cuts = ndtri(np.clip(rank_cuts(5), 1e-15, 1 - 1e-15))
    law = multivariate_normal(cov=[[1, rho], [rho, 1]])
    return np.diff(np.diff([[law.cdf([a, b]) for b in cuts] for a in cuts], axis=0), axis=1)


def truth(nodes, rho, functions=LAYOUT.indicators):
    """Return the means of phi0, phi1 and delta, by summing over both values of S."""
    masses = copula_masses(rho)
    total = 0
    for x, j, k in product((0, 1), range(5), range(5)):
        s1 = nodes[1, x, j]
        s0 = nodes[0, x, k]
        total = total + P_X[x] * masses[j, k] * np.outer([mu(0, x, s0), mu(1, x, s1), 1], functions(s1, s0))
    return total


class GivenNodes(Law):
    def nodes(self, rows):
        return self.values[self.centre[rows]]


def moments(nodes, rho, *, fitted=None, pi=P_Z, mu_error=0.0, functions=LAYOUT.indicators, extra=None):
    """Return the score's means. ``extra`` is a value of S that takes over a part of the treated with x = 0."""
    rows = [(x, z, nodes[z, x, j], MASSES[j]) for x, z, j in product((0, 1), (0, 1), range(5))]
    if extra:
        value, part = extra
        rows = [(x, z, s, mass * (1 - part * (z > x))) for x, z, s, mass in rows] + [(0, 1, value, part)]
    x, z, s, mass = (np.array(column) for column in zip(*rows, strict=True))
    mass = mass * P_X[x] * np.where(z, P_Z[x], 1 - P_Z[x])
    fitted = nodes if fitted is None else fitted
    laws = [GivenNodes(fitted[arm], None, fitted[arm, 0], x, None) for arm in (0, 1)]
    surfaces = [Surface(GRID, mu(arm, x[:, None], GRID) + mu_error * (1 + arm + GRID)) for arm in (0, 1)]
    means = {(arm, 0): surfaces[arm].at_observed(s) for arm in (0, 1)}
    residuals = ContinuousResiduals(
        z=z,
        s=0 * z,
        y=mu(z, x, s),
        pi=(1 - pi[x], pi[x]),
        p={},
        mu=means,
        layout=LAYOUT,
        s_values=s,
        laws=laws,
        surfaces=surfaces,
    )
    totals = residuals.totals_of(functions, len(functions(s, s)), rho)
    return np.array([*totals.phi, totals.delta]) @ mass


@pytest.mark.parametrize("rho", [-0.95, -0.4, 0, 0.5, 0.95])
def test_the_masses_are_the_gaussian_copulas(rho):
    np.testing.assert_allclose(copula_tables(5, 5, rho).masses, copula_masses(rho), atol=1e-5)


@pytest.mark.parametrize("rho", [-0.4, 0, 0.7])
@pytest.mark.parametrize("wrong", [{}, {"pi": np.array([0.5, 0.4])}, {"mu_error": 0.3}], ids=str)
def test_with_both_laws_right_either_other_model_may_be_wrong(rho, wrong):
    np.testing.assert_allclose(moments(NODES, rho, **wrong), truth(NODES, rho), atol=1e-4)


def test_with_both_other_models_wrong_the_answer_is_wrong():
    assert np.abs(moments(NODES, 0.5, pi=np.array([0.5, 0.4]), mu_error=0.3) - truth(NODES, 0.5))[:2].min() > 1e-3


def test_a_wrong_law_is_made_up_for_only_without_correlation():
    fitted = NODES.copy()
    fitted[1] = [[1, 1, 2, 5, 5], [0, 2, 2, 3, 4]]
    np.testing.assert_allclose(moments(NODES, 0, fitted=fitted), truth(NODES, 0), atol=1e-4)
    assert np.abs(moments(NODES, 0.7, fitted=fitted) - truth(NODES, 0.7)).max() > 1e-2


@pytest.mark.parametrize("wrong", ["law", "pi", "mu"])
def test_in_one_sided_data_any_one_model_may_be_wrong(wrong):
    nodes = NODES.copy()
    nodes[0] = 2
    fitted = nodes.copy()
    fitted[1] = [[1, 1, 2, 5, 5], [0, 2, 2, 3, 4]]
    options = {"law": {"fitted": fitted}, "pi": {"pi": np.array([0.5, 0.4])}, "mu": {"mu_error": 0.3}}[wrong]
    np.testing.assert_allclose(moments(nodes, 0, **options), truth(nodes, 0), atol=1e-4)


def test_mass_between_the_nodes_moves_the_score_as_it_moves_the_truth():
    # So the bias from the fitted law, which lacks that mass, has a zero slope.
    rho = 0.6
    part = 1e-3
    value = 2.5

    def product_of_both(s1, s0):
        return np.array([s1 * s0])

    masses = np.insert(MASSES * (1 - part), 2, part)
    law = multivariate_normal(cov=[[1, rho], [rho, 1]])
    cuts = [ndtri(np.clip(u, 1e-15, 1 - 1e-15)) for u in (np.r_[0, np.cumsum(masses)], rank_cuts(5))]
    joint = np.diff(np.diff([[law.cdf([a, b]) for b in cuts[1]] for a in cuts[0]], axis=0), axis=1)
    after = np.insert(NODES[1, 0], 2, value) @ joint @ NODES[0, 0]
    true_change = P_X[0] * (after - NODES[1, 0] @ copula_masses(rho) @ NODES[0, 0])
    scored = [moments(NODES, rho, functions=product_of_both, extra=extra)[2, 0] for extra in (None, (value, part))]
    assert scored[1] - scored[0] == pytest.approx(true_change, rel=0.02)
