"""Search for whom a stratum's effect is large, and judge what was found on rows that the learner has not seen.

``steps`` learns the effect with a ``learner``, and ``judging`` turns its predictions into estimates. ``analysis`` says
what cannot be estimated, and ``result`` is what the user gets.
"""
