"""The search for structure of any shape, and the regressions along it."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal

from doubleml_pce.learners.kernels import metric
from doubleml_pce.learners.kernels.bases import LevelBasis, SmoothBasis
from doubleml_pce.learners.kernels.encoding import Encoding, LevelCodes, Table
from doubleml_pce.learners.kernels.ridge import Block, Features, Signal, solve_ridge
from doubleml_pce.learners.kernels.search import Search, Target, encoding_for, possible_codes


def unfitted(values, is_outcome):
    return Target(Signal(np.asarray(values - values.mean()), np.ones(len(values))), np.zeros(len(values)), is_outcome)


def searched(frame, y, groups=None, weights=None):
    """Return the structures of an outcome, and of any target of the weights, that nothing has been fitted to."""
    x = Table(frame)
    positions = range(frame.shape[1])
    targets = [unfitted(y, is_outcome=True)]
    if weights is not None:
        targets.append(unfitted(weights, is_outcome=False))
    folds = (np.arange(len(y)) if groups is None else groups) % 5
    levels = [LevelCodes.of(x, position) for position in possible_codes(x, positions, targets, folds)]
    return Search(x, encoding_for(x, positions, targets), levels, targets, groups).run(())


def covariates(rng, n=2000, width=10):
    return pd.DataFrame(rng.normal(size=(n, width))).assign(code=rng.integers(60, size=n))


@pytest.mark.parametrize("width", [10, 120])
def test_it_finds_the_three_factors_of_a_product(width):
    rng = np.random.default_rng(0)
    frame = covariates(rng, width=width)
    basis = searched(frame, frame[1] * frame[4] * frame[7] + rng.normal(size=2000))[0].basis
    assert {basis.encoding.columns[column].position for column in basis.main_columns} == {1, 4, 7}


def test_it_finds_that_a_number_is_a_code():
    rng = np.random.default_rng(0)
    frame = covariates(rng)
    [found] = searched(frame, 0.5 * rng.normal(size=60)[frame["code"]] + rng.normal(size=2000))
    assert isinstance(found.basis, LevelBasis)
    assert [codes.position for codes in found.basis.codes] == [10]
    assert 0.1 < found.in_outcome < 0.5


@pytest.mark.parametrize(("multiple", "fewest", "most"), [(0.2, 9, 10), (0, 0, 1)])
def test_the_outcomes_shape_is_seen_in_weights_that_are_too_faint_to_show_it_alone(multiple, fewest, most):
    n_shared = n_alone = 0
    for rng in map(np.random.default_rng, range(10)):
        frame = covariates(rng, width=2)
        shape = 0.5 * rng.normal(size=60)[frame["code"]]
        weights = multiple * shape + rng.normal(size=2000)
        n_shared += searched(frame, shape + rng.normal(size=2000), weights=weights)[0].in_weights > 0
        n_alone += bool(searched(frame, weights))
    assert fewest <= n_shared <= most
    assert n_alone <= 4


@pytest.mark.parametrize("is_step", [True, False])
def test_it_tells_a_step_by_level_from_a_slope(is_step):
    rng = np.random.default_rng(0)
    frame = covariates(rng, 4000, 2)
    factor = 2 * (frame[1] > 0.4) - 0.7 if is_step else frame[1]
    basis = searched(frame, rng.normal(size=60)[frame["code"]] * factor + rng.normal(size=4000))[0].basis
    assert basis.slope == 1
    assert basis.step == (pytest.approx((0.4, 0.345), abs=0.06) if is_step else None)


def test_columns_are_found_again_in_another_encoding_of_the_table():
    frame = covariates(np.random.default_rng(0), 200, 3).assign(kind=np.resize(list("abc"), 200))
    whole = Encoding.of(Table(frame), range(5))
    other = Encoding.of(Table(frame[:100]), [4, 2, 0])
    assert whole.select([2, 5, 6]).positions_of(other, [3, 4, 2]) == [0, 2]


def test_it_rarely_finds_anything_in_effects_of_single_covariates_with_uneven_noise():
    n_found = 0
    for rng in map(np.random.default_rng, range(10)):
        frame = covariates(rng, 1000)
        n_found += len(searched(frame, frame[0] + np.abs(frame[1]) + np.exp(frame[2] / 2) * rng.standard_t(5, 1000)))
    assert n_found <= 1


def test_it_does_not_take_cells_without_a_rare_event_for_structure():
    n_found = 0
    for rng in map(np.random.default_rng, range(10)):
        frame = covariates(rng, 1000, 3)
        n_found += len(searched(frame, (rng.random(1000) < 0.04 + 0.04 * (frame[0] > 0)) / 0.24))
    assert n_found <= 1


def test_it_does_not_take_the_noise_of_clusters_for_structure():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(40), 40)
    frame = pd.DataFrame(rng.normal(size=(40, 4))[cluster])
    y = rng.normal(size=40)[cluster] + rng.normal(size=1600)
    assert searched(frame, y)
    assert not searched(frame, y, cluster)


def test_a_faint_structure_is_weighed_alike_among_few_and_many_columns():
    """The curves of 40 columns take up a third of any signal in 1,000 rows."""
    rng = np.random.default_rng(0)
    frame = covariates(rng, 1000, 39)
    y = 0.5 * rng.normal(size=60)[frame["code"]] + rng.normal(size=1000)
    [narrow], [wide] = (searched(table, y) for table in (frame[[0, "code"]], frame))
    assert wide.in_outcome == pytest.approx(narrow.in_outcome)


def test_edges_may_slant_between_any_two_columns_of_a_smooth_basis():
    encoding = Encoding.of(Table(covariates(np.random.default_rng(0), 50)), range(3))
    basis = SmoothBasis(encoding, (2, 0), np.eye(2), np.zeros((1, 2)))
    np.testing.assert_array_equal(basis.edge_directions.T, [[1, 0, 0], [0, 0, 1], [1, 0, 1], [1, 0, -1]])


def test_the_likelihood_of_a_metric_and_its_gradient_are_those_of_a_gaussian_process():
    """With every row a landmark the approximation is exact."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 2)).astype(np.float32)
    y = np.sin(values[:, 0]) + rng.normal(size=60)
    start = np.array([[1.0, 0.3], [-0.2, 0.8]])

    def exact(linear_map, variance=0.7):
        distances = np.linalg.norm((values[:, None] - values) @ linear_map, axis=2)
        covariance = variance * (1 + distances) * np.exp(-distances) + np.eye(60)
        return multivariate_normal(cov=np.eye(60)).logpdf(y) - multivariate_normal(cov=covariance).logpdf(y)

    loss, by_deviation, by_metric = metric._Likelihood(values, Signal(y, np.ones(60)))(0.7, start)
    steps = 1e-4 * np.eye(4).reshape(4, 2, 2)
    assert loss == pytest.approx(exact(start), abs=0.01)
    assert by_deviation == pytest.approx((exact(start, 0.7 * np.exp(2e-4)) - exact(start)) / 1e-4, abs=0.02)
    np.testing.assert_allclose(by_metric.ravel(), [(exact(start + h) - exact(start)) / 1e-4 for h in steps], atol=0.02)


def test_each_folds_regression_solves_the_normal_equations_of_its_training_rows():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(300, 4)).astype(np.float32)
    levels = np.eye(10, dtype=np.float32)[rng.integers(10, size=300)]
    contrast = rng.choice([-1.0, 1.0], 300)
    signal = Signal(rng.normal(size=300), rng.uniform(0.5, 2, 300))
    training = np.arange(300)[:, None] % 3 != np.arange(3)
    blocks = [Block(Features(dense), 0.5), Block(Features(sparse.csr_array(levels)), 0.1, contrast)]
    found = np.vstack(solve_ridge(blocks, signal, training))
    design = np.hstack([dense, levels * contrast[:, None]])
    for coef, rows in zip(found.T, training.T, strict=True):
        hessian = (design[rows].T * signal.information[rows]) @ design[rows] + np.diag([2] * 4 + [10] * 10)
        np.testing.assert_allclose(coef, np.linalg.solve(hessian, signal.score[rows] @ design[rows]), atol=3e-3)


def test_an_encoding_takes_new_levels_missing_values_and_stray_numbers():
    frame = pd.DataFrame({"pay": np.exp(np.linspace(0, 6, 90)), "kind": ["u", "v", "w"] * 30})
    encoding = Encoding.of(Table(frame), [0, 1])
    new = encoding(Table(pd.DataFrame({"pay": [np.nan, 1e30, 1.0], "kind": ["other", None, "v"]})))
    assert np.abs(new).max() <= 5
    np.testing.assert_array_equal(new[0, :2], 0)
    np.testing.assert_array_equal(new[:, 2:] > 0, [[0, 0, 0], [0, 0, 0], [0, 1, 0]])
