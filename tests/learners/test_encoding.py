"""Which columns a built-in learner keeps."""

import numpy as np

from doubleml_pce.learners.encoding import informative_columns


def test_columns_that_begin_alike_are_dropped_only_if_they_repeat_another():
    dummies = np.repeat(np.eye(6), 300, axis=0)
    dummies[-1, 3] = np.nan
    copy = dummies[:, 3].copy()
    copy[-2:] = -0.0, -np.nan
    x = np.column_stack([dummies, copy, dummies[:, 1], dummies[:, 0], np.zeros(1800), 2 * dummies[:, 4]])
    assert informative_columns(x).tolist() == [0, 1, 2, 3, 4, 5, 10]
