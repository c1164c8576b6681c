"""What a feature of a design can supply. Each member does nothing unless the feature overrides it."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import Refitter
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.data.sample import Sample
from doubleml_pce.report.blocks import Part
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import Assumed, Restriction, Topic
from doubleml_pce.report.words import Words
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore

if TYPE_CHECKING:
    from doubleml_pce.designs.base import Design


class Feature(Stored):
    """Something that sets a study apart, such as attrition or a landmark. Features combine."""

    #: Whether it says why values are missing, so that an assumption about the missing ones has a meaning.
    explains_missing: ClassVar[bool] = False
    #: What learns another function of the outcome, if one regression in each cell does not.
    refitter: ClassVar[Refitter | None] = None

    # What it is.

    def traits(self, fit: Fit) -> list[Trait]:
        """Return the names by which an analysis can need it or refuse it."""
        return []

    def settings(self) -> dict[str, Any]:
        """Return its arguments that decide who is in a stratum. Results that differ in them are never pooled."""
        return {}

    # How it is estimated.

    def require_assumptions(self, fit: Fit) -> None:
        """Refuse a fit's score if it has no meaning with this feature."""

    def prepared(self, unfitted: Fit) -> tuple[Sample, list[Note]]:
        """Return the sample as it is to be fitted, such as with further weights, and any notes on that."""
        return unfitted.sample, []

    def nuisances(self, sample: Sample, design: "Design", learners: Learners) -> list[Nuisance]:
        """Return its nuisances that belong to no single cell."""
        return []

    def cell_nuisances(self, sample: Sample, design: "Design", cells: list[Cell], learners: Learners) -> list[Nuisance]:
        """Return its nuisances in the cells whose outcome is modelled."""
        return []

    def nuisance_keys(self, design: "Design") -> list[str]:
        """Return the keys that its nuisances can have, whether or not this fit needs them."""
        return []

    def adjusted(
        self, residuals: Residuals, sample: Sample, design: "Design", predictions: dict[str, Array]
    ) -> Residuals:
        """Return the residuals that allow for it. The probabilities that they divide by are clipped already."""
        return residuals

    def on_rows(self, rows: Array) -> "Feature":
        """Return the feature for some rows of the sample, if it holds any values by row."""
        return self

    def versions(self) -> Mapping[str, Callable[..., Any]]:
        """Return the functions that take the place of some analyses' own, by the names of those analyses."""
        return {}

    # How it is checked.

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        """Refuse, or return notes on, what can be seen before anything is fitted."""
        return []

    def fit_notes(self, fit: Fit) -> list[Note]:
        """Refuse, or return notes on, what the fitted nuisances show."""
        return []

    def score_notes(self, fit: Fit) -> list[Note]:
        """Return the notes on the values of the assumptions' parameters."""
        return []

    def incomplete_rows(self, sample: Sample, design: "Design") -> dict[tuple[str, str], int]:
        """Count the rows that lack something, by what they lack and by their arm or cell."""
        return {}

    def diagnostics(self, fit: Fit) -> dict[tuple[str, str], float]:
        """Return its rows of ``diagnostics()``, by (check, item)."""
        return {}

    # How it is described.

    def summary_lines(self, sample: Sample, design: "Design", score: PCEScore) -> list[str]:
        """Return its lines of the printed summary."""
        return []

    def assumptions(self, fit: Fit, words: Words) -> list[Assumed]:
        """Return what is assumed for it."""
        return []

    def population(self, words: Words) -> list[Restriction]:
        """Say who is left out because of it."""
        return []

    def findings(self, fit: Fit) -> list[Topic]:
        """Return the sections of a report that follow the effects."""
        return []

    def model_checks(self, subject: Subject) -> Iterable[Part]:
        """Return what a report adds to its section on the learners."""
        return []

    def sensitivities(self, fit: Fit) -> list[Topic]:
        """Return the sections of a report that vary its assumptions."""
        return []
