"""``"glm"``: linear and logistic regression without a penalty.

``regression`` is the plain fit. It has variants for a large factor (``absorbed``), for a hazard (``binned``), and for
many folds at once (``search`` and ``sums``).
"""
