"""The scikit-learn estimators behind ``"auto"``, ``"glm"``, ``"gam"`` and ``"boosting"``.

All take sample weights, text and categorical columns, and missing covariates.
"""

from doubleml_pce.learners._estimators import (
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
