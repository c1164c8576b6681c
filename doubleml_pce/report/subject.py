"""What every part of a report reads."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import chain
from math import floor, log10
from typing import Any

import pandas as pd

from doubleml_pce.analyses.base import Analysis
from doubleml_pce.analyses.checks.small_strata import small_strata
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import StratumLabel
from doubleml_pce.report.privacy import hiding_rare_levels, showable_covariates
from doubleml_pce.report.topics import Restriction
from doubleml_pce.report.words import Words
from doubleml_pce.results.estimand import DIFFERENCE
from doubleml_pce.results.noted import unwrapped


class Subject:
    """A fit with its warnings, and the words to describe it in."""

    def __init__(self, results: Results, notes: tuple[Note, ...], labels: Mapping[Any, str] | None) -> None:
        self.results = results
        self.effects = results.scaled(DIFFERENCE)
        self.notes = notes
        #: The warnings of the analyses that the report runs.
        self.further_notes: list[Note] = []
        self.words = Words(results.fit, labels)
        self.fit = self.words.labelled_fit()
        self.hide: Callable[[str], str] = hiding_rare_levels(results.fit.sample)
        self.strata = labelled_strata(self.fit)
        self.small = labelled_strata(self.fit, small_strata)
        #: The strata whose effect is fixed by an assumption, and not estimated.
        self.assumed = labelled_strata(self.fit, lambda comparison: filter(comparison.is_assumed, comparison.strata))
        self.is_binary = self.fit.design.outcome.is_binary(self.fit.sample, self.fit.cells)
        self.is_cross_fitted = len(self.fit.plan.splits[0]) > 1

    def ask(self, analysis: Analysis[Any], *args: Any) -> Any:
        """Return the result of an analysis in the words of the labels, and keep its warnings for the page."""
        result, notes = unwrapped(analysis(self.fit, *args))
        self.further_notes += [note for note in notes if note.is_warning]
        return result

    @property
    def restrictions(self) -> list[Restriction]:
        """Who is left out of the results."""
        return list(chain.from_iterable(feature.population(self.words) for feature in self.fit.design.features))

    @cached_property
    def stratum_names(self) -> dict[StratumLabel, str]:
        """The name of every stratum, with and without its comparison."""
        labels = labelled_strata(self.fit, lambda comparison: (*comparison.layout.strata, *comparison.layout.unions))
        alone = [label[-1] for label in labels if isinstance(label, tuple)]
        return {label: self.hide(self.words.stratum(label)) for label in [*labels, *alone]}

    @cached_property
    def findings(self) -> list[StratumLabel]:
        """The strata whose effect is estimated, with an interval that excludes zero."""
        bounds = self.effects.confint().to_numpy()
        clear = [label for label, (low, high) in zip(self.strata, bounds, strict=True) if low > 0 or high < 0]
        return [label for label in clear if label not in self.assumed]

    def has_warning(self, *symptoms: Symptom) -> bool:
        """Say whether the fit gave any of these warnings."""
        return any(symptom.among(self.notes) for symptom in symptoms)

    @property
    def measure(self) -> str:
        """What the effects are on, as it stands after "their"."""
        outcome = self.fit.design.outcome
        if not self.is_binary:
            return f"average {outcome.describe(self.words.y)}"
        return outcome.describe_chance(self.words.y, self.words.state(self.results.fit.sample.names.y, 1))

    def amount(self, value: float) -> str:
        """Write a difference in the outcome. One in a probability is in percentage points."""
        return f"{round(self.factor * value, self._decimals) + 0:,.{self._decimals}f}"

    @property
    def factor(self) -> int:
        """What turns an effect into an :meth:`amount`."""
        return 100 if self.is_binary else 1

    @cached_property
    def _decimals(self) -> int:
        """As many decimals as give two digits of the smallest standard error."""
        errors = self.factor * self.effects.se
        smallest = min(errors[errors > 1e-12], default=0.1)
        return max(0, 1 - floor(log10(smallest)))

    @property
    def unit(self) -> str:
        """What follows an :meth:`amount`."""
        return " percentage points" if self.is_binary else ""

    @cached_property
    def _showable(self) -> dict[str, str]:
        return showable_covariates(self.results.fit.sample, self.words)

    def showable_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return those rows of a table by covariate that may be shown."""
        shown = table[table.index.get_level_values("covariate").isin(list(self._showable))]
        if shown.empty:
            raise RefusalError(
                f"No value of a covariate is common enough to show: each needs {MIN_CELL} rows.", "rare_values"
            )
        return shown

    def covariate(self, label: str) -> str:
        """Name a row that may be shown."""
        return self._showable[label]
