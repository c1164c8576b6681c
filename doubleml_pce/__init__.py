"""Principal causal effects for DoubleML."""

from doubleml_pce import _stored
from doubleml_pce._progress import set_progress
from doubleml_pce._warnings import PCEWarning
from doubleml_pce.analysis.effects.instrument import ExclusionTest
from doubleml_pce.analysis.sensitivity.bounds import Bounds
from doubleml_pce.analysis.sensitivity.result import Sensitivity
from doubleml_pce.analysis.subgroups.projection import Projection
from doubleml_pce.data.pce_data import DoubleMLPCEData
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.model import DoubleMLPCE
from doubleml_pce.model.imputations import pool
from doubleml_pce.scores.outcomes import MeanDifference, MeanRatio, OutcomeOddsRatio, PrincipalIgnorability
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio, Monotonicity, StrataOddsRatio

_stored.keep_old_paths()

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "DefierRatio",
    "DoubleMLPCE",
    "DoubleMLPCEData",
    "Estimates",
    "ExclusionTest",
    "MeanDifference",
    "MeanRatio",
    "Monotonicity",
    "NonresponseShift",
    "OutcomeOddsRatio",
    "PCEScore",
    "PCEWarning",
    "PrincipalIgnorability",
    "Projection",
    "Sensitivity",
    "StrataOddsRatio",
    "pool",
    "set_progress",
]
