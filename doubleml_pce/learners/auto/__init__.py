"""``"auto"``, and the two of its stages that are learners by themselves.

``"auto"`` is built for adjustment rather than for prediction. A needless term adds a little variance to an effect,
while a missed confounder biases it. So it works in these ``stages``, from the outside in:

1. ``shared`` fits the cells of Z and S in one model, with their contrasts as the first columns.
2. ``levels`` sets aside a factor with very many levels, and afterwards adds a penalised intercept for each.
3. ``wide`` narrows a table with very many columns to those that matter alone, or in a product (``hidden``).
   Afterwards ``dense`` adds one ridge regression on the others: on their lines, bends and missing values
   (``dropped``), as far as ``spread`` finds that each kind matters as a whole.
4. ``additive`` grows a sum of ``terms``: lines, curves, steps and interactions. In each round ``screen``
   shortlists candidates by cheap statistics, ``search`` keeps those whose Bayes factor (``evidence``) outweighs
   their number, and ``ridge`` refits with one penalty a term. All remaining covariates then enter under a capped
   penalty, whatever the evidence.
5. ``boosting`` fits small trees to what is left, and keeps them only if they clearly help on held-out rows.

``"gam"`` is stage 4 without steps and interactions, and ``"boosting"`` is stage 5 alone. As the
learner of ``heterogeneity()``, ``"auto"`` has ``effects`` in the place of stages 4 and 5.
"""
