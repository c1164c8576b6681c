"""The scikit-learn estimators behind ``"auto"``, ``"glm"``, ``"gam"`` and ``"boosting"``.

All take sample weights, text and categorical columns, and missing covariates. ``base`` checks and encodes the input as
a ``Problem``. Each learner in ``estimators`` is a function from a ``Problem`` to a predictor on the link scale.

The folder ``glm`` holds maximum likelihood, and ``auto`` the three flexible learners. Both use the solver in
``newton``. In a cross-fit, the predictions of ``"auto"`` are corrected along what ``kernels`` finds. ``adapters`` gets
a user's own estimator ready for a nuisance.
"""

from doubleml_pce.learners.estimators import (
    AutoClassifier,
    AutoRegressor,
    BoostingClassifier,
    BoostingRegressor,
    GAMClassifier,
    GAMRegressor,
    GLMClassifier,
    GLMRegressor,
)

__all__ = [
    "AutoClassifier",
    "AutoRegressor",
    "BoostingClassifier",
    "BoostingRegressor",
    "GAMClassifier",
    "GAMRegressor",
    "GLMClassifier",
    "GLMRegressor",
]
