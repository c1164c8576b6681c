"""Remove from cross-fitted predictions the shrinkage that would bias an effect.

The bias of an effect is the mean product of two errors: that of the outcome model, and that of the weights. A learner
that predicts well shrinks what it sees only faintly, and it does so in both, so the product does not average out. Noise
in the outcome model is independent of the weights, and costs only variance. So this step trades shrinkage for noise.

It runs after any stacking, on out-of-fold predictions, and so serves every learner and every kind of nuisance:

1. ``learners.kernels`` finds the few covariates along which the outcome or the weights have structure of any shape.
2. Along each, the outcome's residuals are fitted again with a far weaker penalty than prediction calls for. The
   weights' residuals are fitted with the penalty that predicts best, because the score divides by them.
3. Further bases are tried, and kept if what they find in the outcome's residuals goes with the weights' residuals.

``learning`` holds the rules of the second step and ``further`` those of the third, with trees from ``edges``. Before
either, ``blending`` may replace a learner's interactions. ``repetition`` runs the regressions, and ``step`` applies
them to all rows and models.
"""
