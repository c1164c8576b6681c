"""Find the covariates along which a target has structure of any shape, and fit a ridge regression along them.

``encoding`` turns a table into numbers. ``screen`` looks for a few columns whose cells differ, ``metric`` learns the
distance in which the target is smooth, ``cuts`` places the thresholds at which it jumps, and ``search`` takes turns
between them. What they find is a basis (``bases``), and ``ridge`` cross-fits any number of bases together. ``tally``
finds one more basis, for interactions that are spread over too many covariates for the screen.
"""
