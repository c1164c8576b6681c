"""The scikit-learn estimators behind ``"auto"``, ``"glm"``, ``"gam"`` and ``"boosting"``.

All take sample weights, text and categorical columns, and missing covariates. ``_base`` checks and encodes the input
as a ``Problem``. Each learner is a function from a ``Problem`` to a predictor on the link scale.

``"auto"`` is built for adjustment rather than for prediction. A needless term adds a little variance to an effect,
while a missed confounder biases it. So it works in these stages, from the outside in:

1. ``_shared`` fits the cells of Z and S in one model, with their contrasts as the first columns.
2. ``_levels`` sets aside a factor with very many levels, and afterwards adds a penalised intercept for each.
3. ``_wide`` narrows a table with very many columns to those that matter alone, or in a product (``_hidden``).
   Afterwards ``_dense`` adds one ridge regression on the others: on their lines, bends and missing values
   (``_dropped``), as far as ``_spread`` finds that each kind matters as a whole.
4. ``_additive`` grows a sum of terms (``_terms``): lines, curves, steps and interactions. In each round ``_screen``
   shortlists candidates by cheap statistics, ``_search`` keeps those whose Bayes factor (``_evidence``) outweighs
   their number, and ``_ridge`` refits with one penalty a term. All remaining covariates then enter under a capped
   penalty, whatever the evidence.
5. ``_boosting`` fits small trees to what is left, and keeps them only if they clearly help on held-out rows.

In a cross-fit, ``crossfit.undersmoothing`` then corrects its predictions along what ``kernels`` finds.

``"gam"`` is stage 4 without steps and interactions, and ``"boosting"`` is stage 5 alone. ``"glm"`` is maximum
likelihood (``_glm``), with variants for a large factor (``_absorbed``), a hazard (``_binned``) and many folds at once
(``_glm_search``, ``_glm_sums``). All of them use the solver in ``_newton``.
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
