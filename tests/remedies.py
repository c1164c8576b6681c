"""Provoke a message, do what it says, and check the result."""

import re
import warnings

import numpy as np
from simulation import truth
from study import effect


def heard(action):
    """Return the text of an action's warnings, and of its error if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            action()
            errors = []
        except (ValueError, TypeError, NotImplementedError) as error:
            errors = [str(error)]
    return "\n".join([*(str(warning.message) for warning in caught), *errors])


def offered(action, pattern):
    """Check that an action's messages match a pattern, and return its first group, if it has one."""
    text = heard(action)
    match = re.search(pattern, text)
    assert match, text
    return match[1] if match.groups() else None


def assert_exact(study, result):
    """Check the effects of a fit to a :class:`Study`, which has no sampling error."""
    np.testing.assert_allclose(result.coef, study.means(result.summary.index, effect), atol=1e-6)


def assert_near(result, true=None):
    """Check that estimates lie within four standard errors of the truth, by default that of ``draw``."""
    np.testing.assert_array_less(np.abs(result.coef - (truth() if true is None else true)), 4 * result.se)
