"""Real data, and simulation designs with known effects."""

from doubleml_pce.datasets._real import load_401k, load_card, load_nsw
from doubleml_pce.datasets._simulated import make_pce_JYD2022, true_effects_JYD2022
from doubleml_pce.datasets._trials import (
    make_pce_arms,
    make_pce_attrition,
    make_pce_marker,
    make_pce_mediation,
    make_pce_survival,
)
from doubleml_pce.datasets._visits import make_pce_visits

__all__ = [
    "load_401k",
    "load_card",
    "load_nsw",
    "make_pce_JYD2022",
    "make_pce_arms",
    "make_pce_attrition",
    "make_pce_marker",
    "make_pce_mediation",
    "make_pce_survival",
    "make_pce_visits",
    "true_effects_JYD2022",
]
