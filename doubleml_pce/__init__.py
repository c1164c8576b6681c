"""Principal causal effects for DoubleML."""

# _upstream comes first, so that it can explain a DoubleML that does not fit.
from doubleml_pce import _upstream  # noqa: F401
from doubleml_pce._version import __version__  # noqa: F401
from doubleml_pce.analyses.bounds.result import Bounds
from doubleml_pce.analyses.checks.exclusion import ExclusionTest
from doubleml_pce.analyses.sensitivity.result import Sensitivity
from doubleml_pce.analyses.subgroups.projection import Projection
from doubleml_pce.core import migrations
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import PCEWarning
from doubleml_pce.core.progress import set_progress
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.model import DoubleMLPCE
from doubleml_pce.model.data import DoubleMLPCEData
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.pool import pool
from doubleml_pce.scores.outcomes import MeanDifference, MeanRatio, OutcomeOddsRatio, PrincipalIgnorability
from doubleml_pce.scores.response import NonresponseShift
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio, Monotonicity, StrataOddsRatio

migrations.install()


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
    "RefusalError",
    "Sensitivity",
    "StrataCorrelation",
    "StrataOddsRatio",
    "pool",
    "set_progress",
]
