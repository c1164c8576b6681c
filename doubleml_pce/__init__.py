"""Principal causal effects for DoubleML."""

# _upstream comes first, so that it can explain a DoubleML that does not fit.
from doubleml_pce import _upstream  # noqa: F401
from doubleml_pce._version import __version__  # noqa: F401
from doubleml_pce.analyses.bounds.result import Bounds
from doubleml_pce.analyses.checks.exclusion import ExclusionTest
from doubleml_pce.analyses.instrument.inequalities import InequalityTest
from doubleml_pce.analyses.planning.shares import plan_study
from doubleml_pce.analyses.sensitivity.result import Sensitivity
from doubleml_pce.analyses.subgroups.projection import Projection
from doubleml_pce.analyses.subgroups.result import GroupEffects
from doubleml_pce.analyses.subgroups.search.result import Heterogeneity
from doubleml_pce.core import migrations
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import PCEWarning
from doubleml_pce.core.progress import set_progress
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.model import DoubleMLPCE
from doubleml_pce.model.data import DoubleMLPCEData
from doubleml_pce.model.visit_data import DoubleMLPCEVisitData
from doubleml_pce.model.visits import DoubleMLPCEVisits
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.pool import pool
from doubleml_pce.results.tables.paper import PaperTable, paper_table
from doubleml_pce.scores.exclusion import ExclusionRestriction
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
    "DoubleMLPCEVisitData",
    "DoubleMLPCEVisits",
    "Estimates",
    "ExclusionRestriction",
    "ExclusionTest",
    "GroupEffects",
    "Heterogeneity",
    "InequalityTest",
    "MeanDifference",
    "MeanRatio",
    "Monotonicity",
    "NonresponseShift",
    "OutcomeOddsRatio",
    "PCEScore",
    "PCEWarning",
    "PaperTable",
    "PrincipalIgnorability",
    "Projection",
    "RefusalError",
    "Sensitivity",
    "StrataCorrelation",
    "StrataOddsRatio",
    "paper_table",
    "plan_study",
    "pool",
    "set_progress",
]
