"""Assumptions and the efficient influence function: NumPy in, NumPy out.

The symbols are those of docs/method.md. Start with ``score.py``, which combines a model for the strata
(``strata.py``), a model for the outcome (``outcomes.py``) and the weighted residuals (``residuals.py``).
"""
