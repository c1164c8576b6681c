"""Symmetries that hold for every table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation import draw, model, one_sided, truncated

from doubleml_pce import MeanDifference, Monotonicity, PCEScore

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")]
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


@st.composite
def studies(pick):
    """Return a table and the options of its model."""
    design = pick(st.sampled_from([lambda frame: frame, one_sided, truncated]))
    frame = design(draw(pick(st.integers(300, 500)), pick(st.integers(0, 1000))))
    options = st.fixed_dictionaries(
        {"x_cols": st.just(["a", "b"]), "n_rep": st.integers(1, 2), "normalize_ipw": st.booleans()},
        optional={"weights_col": st.just("w"), "cluster_cols": st.just("g")},
    )
    return frame.assign(w=1 + frame["a"].abs(), g=frame.index // 5), pick(options)


def assert_results(found, coef, se):
    np.testing.assert_allclose(found.all_coef, coef, rtol=1e-5, atol=1e-5 * se.max())
    np.testing.assert_allclose(found.all_se, se, rtol=1e-5)


@quick
@given(studies(), st.integers(0, 1000), st.sampled_from(["glm", "auto"]))
def test_permuting_rows_with_their_folds(study, seed, learner):
    frame, options = study
    pce, order = model(frame, *[learner] * 3, **options).fit(), np.random.default_rng(seed).permutation(len(frame))
    splits = [[tuple(np.argsort(order)[rows] for rows in fold) for fold in folds] for folds in pce.smpls]
    permuted = model(frame.iloc[order], *[learner] * 3, **options).set_sample_splitting(splits).fit()
    assert_results(permuted, pce.all_coef, pce.all_se)


@quick
@given(studies(), st.floats(-1000, 1000), st.floats(-4, 6), st.sampled_from([-1, 1]), st.sampled_from(["glm", "gam"]))
def test_shifting_and_scaling_the_outcome(study, shift, magnitude, sign, learner):
    (frame, options), scale = study, sign * 10**magnitude
    pce = model(frame, learner, "glm", "glm", **options).fit()
    moved = model(frame.assign(y=scale * (frame["y"] + shift)), learner, "glm", "glm", **options).fit()
    assert_results(moved, scale * pce.all_coef, abs(scale) * pce.all_se)
    assert_results(moved.means, scale * (pce.means.all_coef + shift), abs(scale) * pce.means.all_se)
    tilted = pce.under(MeanDifference(0.3, -0.2))
    assert_results(
        moved.under(MeanDifference(0.3 * scale, -0.2 * scale)), scale * tilted.all_coef, abs(scale) * tilted.all_se
    )


@quick
@given(studies())
def test_swapping_the_arms_and_the_direction(study):
    frame, options = study
    pce = model(frame, score=PCEScore(MeanDifference(0.3, -0.2)), **options).fit()
    mirrored = PCEScore(Monotonicity("decreasing"), MeanDifference(-0.2, 0.3))
    strata = [stratum.replace("compliers", "defiers") for stratum in pce.strata]
    swapped = model(frame.assign(z=1 - frame["z"]), score=mirrored, strata=strata, **options)
    assert_results(swapped.set_sample_splitting(pce.smpls).fit(), -pce.all_coef, pce.all_se)
