"""Recognise a design with levels of S from its cells, and decide which strata it identifies."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.checks.small_strata import single_share_warnings
from doubleml_pce.analyses.instrument.departure import implied_departure
from doubleml_pce.analyses.instrument.monotonicity import monotonicity_test
from doubleml_pce.analyses.instrument.strength import weakness
from doubleml_pce.analyses.instrument.validity import instrument_test
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import principal_score_key
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.designs.base import Design, check_names
from doubleml_pce.designs.discrete.checks import constant_outcome_warnings, thin_cell_warnings
from doubleml_pce.designs.discrete.exclusion import exclusion_lines, require_instrument
from doubleml_pce.designs.discrete.idle import changes_the_estimate, enters_with_two_levels
from doubleml_pce.designs.discrete.levels import Levels, level_share_warnings
from doubleml_pce.designs.discrete.nuisances import principal_scores
from doubleml_pce.designs.discrete.one_arm import OneArm
from doubleml_pce.designs.discrete.report import MONOTONICITY
from doubleml_pce.designs.discrete.wording import PairWording, cell_lines, monotonicity_lines, survivors
from doubleml_pce.designs.feature import Feature
from doubleml_pce.learners.adapters.sklearn_api import resolve
from doubleml_pce.report.instrument import BOTH_ASSUMPTIONS, INSTRUMENT_TEST, MONOTONICITY_TEST, reported_movers
from doubleml_pce.report.topics import Restriction, StrataWording, Topic
from doubleml_pce.report.words import Words
from doubleml_pce.scores.layout import ANY, COMPLIERS, DEFIERS, Layout, name_one_arm_strata, name_pairs, name_unions
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import DefierRatio, Monotonicity, StrataModel


@dataclass(frozen=True)
class DiscreteDesign(Design):
    """Each arm has a cell for each level of S, and a stratum is a pair of levels or a union of such pairs."""

    @classmethod
    def of(cls, sample: Sample, strata: str | Iterable[str] | None) -> Design:
        """Read the design off a sample."""
        names = sample.names
        cells = product(range(names.n_arms), range(names.n_levels))
        counts = {cell: int(sample.rows(*cell).sum()) for cell in cells}
        requested = check_names(strata, _known_strata(names))
        whole = cls(
            names, Layout({}), counts, truncated=not sample.exists.all(), requested=requested, further=_features(names)
        )
        comparisons = list(whole.comparisons.values())
        for comparison in comparisons:
            _refuse_skipped_levels(comparison)
        return whole if len(comparisons) > 1 else comparisons[0]

    @property
    def comparisons(self) -> dict[Hashable, Design]:
        """The design of each treatment against the control, by the treatment's label."""
        if self.layout.strata:
            return super().comparisons
        names = self.names
        layouts = (Layout.of(_labels(names), z, self.occupied, names.s_arm) for z in range(1, names.n_arms))
        return {names.arm(layout.arms[1]): replace(self, layout=layout) for layout in layouts}

    def under(self, model: StrataModel) -> Design:
        """Return the design in which each open union that was asked for has the pairs that a strata model allows."""
        unions = name_unions(_labels(self.names))
        pairs = _pairs(self.names)
        wanted = {name: unions[name] for name in self.requested or () if name in unions and name not in pairs}
        if not wanted or not self.layout.strata:
            return self
        layout = self.layout.with_unions(wanted, self.present(model))
        return self if layout is self.layout else replace(self, layout=layout)

    def require_score(self, score: PCEScore) -> None:
        """Refuse a score whose strata model has no meaning in this design."""
        model = score.strata_model
        if model.is_continuous:
            raise RefusalError(
                f"{type(model).__name__} is for an S that is any number. Pass s_continuous=True to DoubleMLPCEData, or "
                "use StrataOddsRatio for levels.",
                "needs_s_continuous",
            )
        if self.names.s_arm is not None and repr(model) != repr(Monotonicity()):
            raise RefusalError(
                f"With s_arm, {self.names.s!r} exists in one arm only, so there is no joint distribution for "
                f"{model!r} to describe. Leave it out of the score.",
                "not_with_s_arm",
                [self.names.s],
            )
        if score.direct_effects:
            require_instrument(self.names, score, self.survivors_only)

    @property
    def needs_strata_model(self) -> bool:
        """Whether the strata depend on how S under control goes with S under treatment."""
        return self.names.s_arm is None

    def nuisances(self, sample: Sample, design: Design, learners: Learners) -> list[Nuisance]:
        return [*principal_scores(self, resolve(learners["ml_r"], "ml_r", binary=True))]

    def nuisance_keys(self, design: Design) -> list[str]:
        return [self.outcome_key(cell) for cell in self.counts]

    def _complete_residuals(self, sample: Sample, pi: tuple[Array, Array], predictions: dict[str, Array]) -> Residuals:
        p = self._probabilities_of_reaching(predictions)
        modelled = [cell for cell in self.cells if self.outcome_key(cell) in predictions]
        mu = {cell: predictions[self.outcome_key(cell)] for cell in modelled}
        y = self.outcome.values_to_score(sample, mu, predictions)
        return Residuals(self.layout, sample.z, sample.s, y, pi, p, mu)

    def _probabilities_of_reaching(self, predictions: dict[str, Array]) -> dict[Cell, Array]:
        """Return P(S >= s | Z = z, X), the product of the continuation probabilities up to each level s."""
        n_levels = self.names.n_levels
        reaching: dict[Cell, Array] = {}
        for z in self.arms:
            reaching[z, 1] = predictions[principal_score_key(n_levels, z, 1)]
            for s in range(2, n_levels):
                reaching[z, s] = reaching[z, s - 1] * predictions[principal_score_key(n_levels, z, s)]
        return reaching

    @property
    def ordered(self) -> bool:
        """Whether S has more than two levels."""
        return self.names.n_levels > 2

    @property
    def survivors_only(self) -> bool:
        """Whether the outcome is not to be looked at where S is lowest."""
        if self.truncated:
            return True
        if self.requested is None:
            return False
        pairs = name_pairs(_labels(self.names))
        return all(min(pairs.get(stratum, (0,))) > 0 for stratum in self.requested)

    def _moves(self, z: int) -> Array:
        """Return by how much a treatment's lowest and highest level of S lie above the control's."""
        return np.subtract(_span(self, z), _span(self, 0))

    def present(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose share is not zero by assumption or by design."""
        if self.empty or self.ordered:
            self._require_possible(model)
        return tuple(stratum for stratum in model.allowed(self.layout) if self._has_rows_in_both_arms(stratum))

    def _has_rows_in_both_arms(self, stratum: str) -> bool:
        return all(self.counts.get(cell) for cell in self.layout.strata[stratum])

    def _require_possible(self, model: StrataModel) -> None:
        """Refuse a model for the strata that the empty cells contradict, or that needs two levels."""
        empty = " or with ".join(self.names.cell(*cell) for cell in self.empty)
        moves = self._moves(self.layout.arms[1])
        if isinstance(model, DefierRatio) and self.ordered:
            raise RefusalError(
                f"DefierRatio is not available with more than two s_levels. Recode {self.names.s!r} to two levels, or "
                "use StrataOddsRatio.",
                "not_with_levels",
                [self.names.s],
            )
        if isinstance(model, DefierRatio) and not model.monotonicity:
            is_decreasing = moves.min() < 0
            ruled_out = "a finite xi" if is_decreasing else "xi > 0"
            left = "np.inf" if is_decreasing else "0"
            raise RefusalError(
                f"No row has {empty}: one-sided data rule out {ruled_out}. The only admissible value is {left}.",
                "one_sided",
                [self.names.z, self.names.s],
            )
        if model.monotonicity and (moves * model.step).min() < 0:
            other = f"Monotonicity({'decreasing' if model.step > 0 else 'increasing'!r})"
            # One score holds for all comparisons, so no treatment may contradict the opposite direction.
            if any((self._moves(z) * model.step).max() > 0 for z in range(1, self.names.n_arms)):
                other = "StrataOddsRatio(...)"
            raise RefusalError(
                f"No row has {empty}, which contradicts {model!r}. Use score=PCEScore({other}), "
                f"or check the coding of {self.names.z!r} and {self.names.s!r}.",
                "one_sided",
                [self.names.z, self.names.s],
            )

    def _obstacle(self, stratum: str, model: StrataModel, allowed: tuple[str, ...]) -> str:
        """Say why a stratum's effect cannot be estimated. The text is empty if it can be."""
        pairs = self.layout.pairs(stratum)
        if not pairs:
            return f"under {model!r}, no stratum with rows belongs to it"
        if pairs[0] not in self.layout.strata:
            return "their cells have 0 rows"
        if pairs[0] not in allowed:
            return f"{model!r} rules them out"
        cells = self.layout.cells_of(stratum)
        # A union of strata can bear a thin cell, as long as some of its pairs have none.
        if len(pairs) == 1 or all(map(self.has_thin_cell, pairs)):
            for z, s in cells:
                n_rows = self.counts[z, s]
                if not n_rows or self.is_thin(z, n_rows):
                    return f"the cell {self.names.cell(z, s)} has {count(n_rows, 'row')}"
        if self.truncated and any(s == 0 for _, s in cells):
            return f"{self.names.y!r} is missing wherever {self.names.s}={self.names.level(0)} (truncation by death)"
        return ""

    def describable(self, fit: Fit) -> tuple[str, ...]:
        """Under truncation that is all strata, though only the survivors have an effect."""
        if self.truncated and self.requested is None:
            return tuple(stratum for stratum in fit.present if not self.has_thin_cell(stratum))
        return fit.strata

    def unmoved(self, fit: Fit) -> tuple[str, ...]:
        if self.survivors_only and not any(map(self.layout.is_open, fit.strata)):
            # The outcome is not to be looked at in any other stratum.
            return tuple(stratum for stratum in fit.strata if not self.layout.step(stratum))
        return super().unmoved(fit)

    def share_notes(self, fit: Fit) -> list[Note]:
        return level_share_warnings(fit, self.survivors_only) if self.ordered else single_share_warnings(fit)

    def strata_model_enters(self, fit: Fit, model: StrataModel, names: list[str], stratum: str) -> bool:
        if isinstance(model, Monotonicity) or self.ordered:
            # Whether theta enters depends on the levels of S that each arm has, in more ways than are worth listing.
            return changes_the_estimate(fit, model, names, stratum)
        return enters_with_two_levels(fit, fit.score.replace(model), stratum)

    def traits(self, fit: Fit) -> list[Trait]:
        traits = []
        if self.survivors_only:
            traits.append(Trait("truncation", "under truncation by death", (self.names.y,)))
        if any(any(map(part.layout.is_open, part.strata)) for part in fit.comparisons.values()):
            traits.append(Trait("unions", "for a union of strata"))
        return traits + weakness(fit)

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        notes = thin_cell_warnings(self, unfitted.score.strata_model)
        # Only an outcome that is taken as it stands can hold a code for "undefined".
        if not self.survivors_only and not self.outcome.measure:
            notes += constant_outcome_warnings(unfitted.sample, self)
        return notes

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        return cell_lines(self, self.survivors_only) + monotonicity_lines(self, score) + exclusion_lines(self, score)

    def population(self, words: Words) -> list[Restriction]:
        return [survivors(words)] if self.survivors_only else []

    def sensitivities(self, fit: Fit) -> list[Topic]:
        return [MONOTONICITY] if self.needs_strata_model and self._is_two_sided else []

    @property
    def _is_two_sided(self) -> bool:
        """Whether anybody could move against the direction of monotonicity."""
        return not all(comparison.empty for comparison in self.comparisons.values())

    def findings(self, fit: Fit) -> list[Topic]:
        reports_movers = any(map(reported_movers, fit.comparisons.values()))
        return [BOTH_ASSUMPTIONS] if reports_movers and not implied_departure.refusal(fit) else []

    def tests(self, fit: Fit) -> list[Topic]:
        topics = []
        if self._is_two_sided and not monotonicity_test.refusal(fit):
            topics.append(MONOTONICITY_TEST)
        # Under truncation no result could rest on the exclusion restriction.
        if not self.survivors_only and not instrument_test.refusal(fit):
            topics.append(INSTRUMENT_TEST)
        return topics

    def wording(self) -> StrataWording:
        return PairWording(self)


def _labels(names: Names) -> list[Hashable]:
    return [names.level(s) for s in range(names.n_levels)]


def _pairs(names: Names) -> dict[str, tuple[int, int]]:
    if names.s_arm is None:
        return name_pairs(_labels(names))
    return name_one_arm_strata(_labels(names), names.s_arm)


def _known_strata(names: Names) -> list[str]:
    """Return every name that ``strata`` may hold."""
    if names.s_arm is not None:
        return [*_pairs(names), f"{ANY}->{ANY}"]
    return list(dict.fromkeys([*_pairs(names), COMPLIERS, DEFIERS, *name_unions(_labels(names))]))


def _features(names: Names) -> tuple[Feature, ...]:
    features: list[Feature] = [] if names.s_arm is None else [OneArm()]
    return (*features, Levels()) if names.n_levels > 2 else tuple(features)


def _span(design: Design, z: int) -> tuple[int, int]:
    """Return the lowest and the highest level of S in an arm."""
    shown = [s for s in range(design.names.n_levels) if design.counts[z, s]]
    return shown[0], shown[-1]


def _refuse_skipped_levels(design: Design) -> None:
    for z, s in design.empty:
        lowest, highest = _span(design, z)
        if lowest < s < highest:
            raise RefusalError(
                f"0 rows have {design.names.cell(z, s)}, although that arm has levels below and above it. Merge "
                "that level with a neighbour, and shorten s_levels.",
                "skipped_level",
                [design.names.z, design.names.s],
            )
