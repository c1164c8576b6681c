"""The design of a study: its cells, the strata that they identify, and its features."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

from doubleml.utils import PSProcessorConfig
from sklearn.base import BaseEstimator

from doubleml_pce.analyses.checks.small_strata import single_share_warnings
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.crossfit.nuisances.propensity import propensities
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.designs.feature import Feature
from doubleml_pce.designs.outcome import PlainOutcome
from doubleml_pce.report.topics import StrataWording, Topic
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import StrataModel


@dataclass(frozen=True)
class Design(Feature):
    """What the data contain, and which strata the user asked for. Each kind of S is a subclass.

    With several treatments the whole study has no strata of its own. Each of its ``comparisons`` has.
    """

    names: Names
    layout: Layout
    #: The rows of every cell of the study.
    counts: dict[Cell, int]
    #: Whether the outcome is missing wherever S is lowest.
    truncated: bool
    requested: tuple[str, ...] | None
    #: The features that the study has beside its kind of S.
    further: tuple[Feature, ...] = ()

    #: Whether the residuals are costly enough to be kept between analyses.
    keeps_residuals: ClassVar[bool] = False

    @property
    def features(self) -> tuple[Feature, ...]:
        """All features, of which the kind of S is the first."""
        return (self, *self.further)

    def with_features(self, features: Iterable[Feature]) -> "Design":
        """Return the design with further features."""
        return replace(self, further=(*self.further, *features))

    @property
    def outcome(self) -> PlainOutcome:
        """The kind of outcome."""
        return next((feature for feature in self.further if isinstance(feature, PlainOutcome)), PlainOutcome())

    # The cells.

    @property
    def cells(self) -> list[Cell]:
        """The cells of the comparison, or of the whole study."""
        return self.layout.cells or [cell for cell in self.counts if self.names.is_cell(*cell)]

    @property
    def arms(self) -> list[int]:
        """The values of Z in those cells."""
        return sorted({z for z, _ in self.cells})

    @property
    def occupied(self) -> list[Cell]:
        """The cells that have rows."""
        return [cell for cell in self.cells if self.counts[cell]]

    def is_thin(self, z: int, rows: int) -> bool:
        """Say whether so many rows of an arm are a handful, and under a tenth of it."""
        rest_of_arm = sum(self.counts[z, s] for s in range(self.names.n_levels)) - rows
        return rows < min(MIN_CELL, rest_of_arm / 9)

    @property
    def thin(self) -> list[Cell]:
        """The cells that make the data nearly one-sided."""
        return [cell for cell in self.occupied if self.is_thin(cell[0], self.counts[cell])]

    @property
    def empty(self) -> list[Cell]:
        """The cells without rows, which make the data one-sided."""
        return [cell for cell in self.cells if not self.counts[cell]]

    def has_thin_cell(self, stratum: str) -> bool:
        """Say whether a stratum is seen in a thin cell."""
        thin = self.thin
        return any(cell in thin for cell in self.layout.cells_of(stratum))

    def sampling_weights(self, sample: Sample) -> Array | None:
        """Return the weights as the user gave them, before any row was left out by a weight of 0."""
        return sample.weights if sample.entry_weights is None else sample.entry_weights

    # The strata.

    @property
    def comparisons(self) -> dict[Hashable, "Design"]:
        """The design of each treatment against the control, by the treatment's label."""
        return {self.names.arm(self.layout.arms[1]): self}

    def under(self, model: StrataModel) -> "Design":
        """Return the design whose strata are those of a strata model."""
        return self

    def comparisons_under(self, model: StrataModel) -> dict[Hashable, "Design"]:
        """Return the comparisons, each with its unions under a strata model."""
        return {label: comparison.under(model) for label, comparison in self.comparisons.items()}

    @property
    def needs_strata_model(self) -> bool:
        """Whether the strata depend on how S under control goes with S under treatment."""
        raise NotImplementedError

    def models_used(self, score: PCEScore) -> list[Assumption]:
        """Return those of a score's assumptions that the results rest on."""
        return [model for model in score.models if self.needs_strata_model or model is not score.strata_model]

    def require_score(self, score: PCEScore) -> None:
        """Refuse a score whose strata model does not define strata for this kind of S."""
        raise NotImplementedError

    def present(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose share is not zero by assumption or by design."""
        raise NotImplementedError

    def settled(self, fit: Fit) -> Fit:
        """Return the record with whatever its design leaves to the fitted nuisances decided, or else the same one."""
        return fit

    def _obstacle(self, stratum: str, model: StrataModel, allowed: tuple[str, ...]) -> str:
        """Say why a stratum's effect cannot be estimated. The text is empty if it can be."""
        raise NotImplementedError

    def identified(self, model: StrataModel) -> tuple[str, ...]:
        """Return the strata whose effects are reported."""
        present = self.present(model)
        in_arm = ""
        if self.names.n_arms > 2:
            in_arm = f" with {self.names.cell(self.layout.arms[1])}"
        allowed = model.allowed(self.layout)

        def obstacle(stratum: str) -> str:
            return self._obstacle(stratum, model, allowed)

        if self.requested is None:
            found = tuple(stratum for stratum in present if not obstacle(stratum))
            if not found:
                reasons = "; ".join(f"{stratum}: {obstacle(stratum)}" for stratum in self.layout.strata)
                raise RefusalError(
                    f"These data identify no stratum's effect{in_arm} ({reasons}). Check s_col and y_col.",
                    "not_identified",
                    [self.names.s, self.names.y],
                )
            return found
        for stratum in self.requested:
            if reason := obstacle(stratum):
                remedy = "Leave it out of strata" if len(self.requested) > 1 else "Name another, or leave strata unset"
                raise RefusalError(
                    f"The effect for {stratum}{in_arm} cannot be estimated: {reason}. {remedy}.", "not_identified"
                )
        return self.requested

    def needed(self, model: StrataModel) -> list[Cell]:
        """Return the cells of all strata whose effects are reported."""
        cells: set[Cell] = set()
        for comparison in self.comparisons_under(model).values():
            cells.update(comparison.layout.cells_of(*comparison.identified(model)))
        return sorted(cells)

    def outcome_cells(self, score: PCEScore, strata: Sequence[str], arms: Sequence[int] = (0, 1)) -> list[Cell]:
        """Return the cells of a comparison whose outcomes give the means of some strata under a score."""
        if not score.direct_effects:
            return self.layout.cells_of(*strata, arms=arms)
        cells: set[Cell] = set()
        for stratum, arm in product(strata, arms):
            cells |= score.outcome_cells(self.layout, stratum, arm)
        return sorted(filter(self.counts.get, cells))

    def modelled(self, score: PCEScore) -> list[Cell]:
        """Return the cells whose outcome is modelled: those of the reported strata, and any others that they need."""
        model = score.strata_model
        cells = set(self.needed(model))
        if score.direct_effects:
            for comparison in self.comparisons_under(model).values():
                cells.update(comparison.outcome_cells(score, comparison.identified(model)))
        return sorted(cells)

    def strata_outside(self, cells: list[Cell], model: StrataModel) -> list[str]:
        """Return the strata that every comparison reports, and that none sees in any of the cells."""
        comparisons = self.comparisons_under(model).values()
        first, *others = (comparison._strata_outside(set(cells), model) for comparison in comparisons)
        return [stratum for stratum in first if all(stratum in strata for strata in others)]

    def _strata_outside(self, cells: set[Cell], model: StrataModel) -> list[str]:
        return [stratum for stratum in self.identified(model) if cells.isdisjoint(self.layout.cells_of(stratum))]

    def describable(self, fit: Fit) -> tuple[str, ...]:
        """Return the strata whose covariates can be described."""
        return fit.strata

    def unmoved(self, fit: Fit) -> tuple[str, ...]:
        """Return the strata whose S treatment does not change and whose effects are identified, asked for or not."""
        identified = replace(self, requested=None).identified(fit.score.strata_model)
        return tuple(stratum for stratum in identified if not self.layout.step(stratum))

    def share_notes(self, fit: Fit) -> list[Note]:
        """Return the notes on shares that are small or negative."""
        return single_share_warnings(fit)

    def strata_model_enters(self, fit: Fit, model: StrataModel, names: list[str], stratum: str) -> bool:
        """Say whether the named parameters of a strata model enter a stratum's effect."""
        return self.needs_strata_model

    # The nuisances.

    def outcome_key(self, cell: Cell) -> str:
        """Return the name of a cell's outcome model."""
        return key_of("ml_g", *cell)

    def learner_in(self, cell: Cell, sample: Sample, learner: BaseEstimator) -> BaseEstimator | None:
        """Return the learner for a cell, or None if a plain mean is all that its rows support."""
        return learner if sample.x.shape[1] > 0 and cell not in self.thin else None

    def outcome_models(self, sample: Sample, cells: list[Cell], learners: Learners) -> list[Nuisance]:
        """Return the cells' models of the outcome."""
        return self.outcome.models(sample, self, cells, learners)

    def plan(
        self, sample: Sample, cells: list[Cell], learners: Learners, config: PSProcessorConfig, seed: int | None
    ) -> Plan:
        """Plan the models of Z and S, those of the outcome in the given cells, and those of the features."""
        outcomes = self.outcome_models(sample, cells, learners)
        others: list[Nuisance] = [*propensities(sample, learners["ml_m"], calibrated=bool(config.calibration_method))]
        for feature in self.features:
            others += feature.nuisances(sample, self, learners)
        others += self._of_features_in(cells, sample, learners)
        if not sample.x.shape[1]:
            others = [replace(nuisance, learner=None) for nuisance in others]
        return Plan.of(outcomes + others, learners, config, seed)

    def plan_for_outcome(self, plan: Plan, sample: Sample, cells: list[Cell]) -> Plan:
        """Return the plan that learns only the sample's outcome in the given cells, on the same folds."""
        plan.require_covariates(sample)
        learners = plan.cell_learners
        nuisances = self.outcome_models(sample, cells, learners) + self._of_features_in(cells, sample, learners)
        return replace(plan, external={}).with_entries(nuisances)

    def _of_features_in(self, cells: list[Cell], sample: Sample, learners: Learners) -> list[Nuisance]:
        nuisances = []
        for feature in self.features:
            nuisances += feature.cell_nuisances(sample, self, cells, learners)
        return nuisances

    def external_keys(self, plan: Plan) -> list[str]:
        """Return the keys that external predictions may have. Those that no requested stratum needs are among them."""
        keys = list(plan.table)
        for feature in self.features:
            keys += feature.nuisance_keys(self)
        return list(dict.fromkeys(keys))

    # The residuals.

    def residuals(self, sample: Sample, pi: tuple[Array, Array], predictions: dict[str, Array]) -> Residuals:
        """Build the residuals from predictions to be scored."""
        residuals = self._complete_residuals(sample, pi, predictions)
        for feature in self.features:
            residuals = feature.adjusted(residuals, sample, self, predictions)
        return residuals

    def _complete_residuals(self, sample: Sample, pi: tuple[Array, Array], predictions: dict[str, Array]) -> Residuals:
        """Build the residuals as if nothing were missing."""
        raise NotImplementedError

    # The words.

    def tests(self, fit: Fit) -> list[Topic]:
        """Return the sections of a report that test the assumptions about the strata."""
        return []

    def wording(self) -> StrataWording:
        """Return what describes the strata."""
        raise NotImplementedError


def check_names(strata: str | Iterable[str] | None, known: list[str]) -> tuple[str, ...] | None:
    """Return the strata that were asked for, after checking them."""
    if strata is None:
        return None
    names = [strata] if isinstance(strata, str) else list(strata)
    for name in names:
        if name not in known:
            raise RefusalError(f"{name!r} is not a stratum. {suggestion(name, known)}", "unknown_stratum")
    if not names or len(set(names)) < len(names):
        raise RefusalError(
            f"strata must name at least one stratum, and each only once, but is {names}.", "bad_argument"
        )
    return tuple(names)
