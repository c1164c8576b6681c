"""People who are measured at several visits, and whose leaving may depend on all that was recorded before.

``reading`` turns the long table into a ``Panel``. For one visit, an ``Attendance`` says who is at risk of leaving at
each earlier step. ``chains`` learns the regressions that go back from that visit to the baseline, and ``residuals``
scores them. Each visit is then an ordinary fit with the feature ``Visit``, and ``course`` joins their results.
"""
