"""The rows on which corrections are learned: all of them, or a seeded part of a long table."""

from functools import cached_property

import numpy as np
import pandas as pd

from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.dask.jobs import training_rows
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.undersmoothing.families import Family, families_of
from doubleml_pce.crossfit.undersmoothing.repetition import FamilyCorrection, Piece, Proposal, scaled
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import fold_units
from doubleml_pce.data.storage import Covariates
from doubleml_pce.learners.encoding import categorical_positions, find_levels, informative_columns, with_codes
from doubleml_pce.learners.kernels.bases import FunctionBasis, LevelBasis, LineBasis
from doubleml_pce.learners.kernels.encoding import MOST_INDICATORS, Encoding, LevelCodes, Table
from doubleml_pce.learners.kernels.ridge import Features

#: Corrections are learned on at most so many rows and values. Their noise falls with the rows, and is then negligible.
MOST_ROWS = 40_000
_MOST_VALUES = 40_000_000
#: The rows are sorted by so many covariates.
_SORTED_BY = 20
#: The slopes of all covariates are penalised like this part of a row for each of them, and levels like so many rows.
_LINE_PENALTY = 0.25
_LEVEL_PENALTY = 0.1
#: Undoing the shrinkage of the slopes multiplies them by at most this.
_LARGEST_FACTOR = 4.0


def covariates_of(sample: Sample, plan: Plan) -> Covariates:
    """Return the covariates, followed by any columns that all the nuisances are learned from too, such as mediators."""
    first, *others = (nuisance.features(sample) for nuisance in plan.table.values())
    # A continuous S is not among them, since each row is predicted at many of its values.
    is_shared = first and not any(nuisance.shape for nuisance in plan.table.values())
    return sample.x.join(pd.DataFrame(first)) if is_shared and all(others) else sample.x


class Part:
    """Some rows in memory, with their plan and their out-of-fold predictions."""

    def __init__(
        self, sample: Sample, plan: Plan, predictions: dict[str, Array], pooled: bool = True, least_rows: int = 0
    ) -> None:
        rows = _chosen_rows(sample, plan, least_rows)
        chosen = sample.take(rows)
        frame: pd.DataFrame = covariates_of(chosen, plan.on_rows(rows))
        coded = np.asarray(with_codes(frame, find_levels(frame)), dtype=float)
        #: The covariates that vary and are no copies.
        self.positions = informative_columns(coded).tolist()
        # In an order that follows from their covariates, rows are drawn alike however the user has sorted them.
        order = np.lexsort([np.zeros(len(rows)), *coded.T[self.positions[:_SORTED_BY]]])
        self.rows = rows[order]
        self.sample = chosen.take(order)
        self.plan = plan.on_rows(self.rows)
        self.x = Table(frame.take(order))
        self.features_by_basis: dict[FunctionBasis, Features] = {}
        units = fold_units(sample).values()
        #: The units that the folds keep whole. Of two kinds, those are taken of which there are fewer.
        self.groups = pd.factorize(min(units, key=np.max)[self.rows])[0] if units else None
        self.pooled = pooled
        #: For each repetition, the families with their present predictions.
        self.families = self._families_with(predictions)

    def _families_with(self, predictions: dict[str, Array]) -> list[list[Family]]:
        nuisances = [
            each for each in self.plan.table.values() if each.known is None and not (each.closed_form or each.is_spread)
        ]
        by_repetition = []
        for rep in range(len(self.plan.splits)):
            of_part = {nuisance.key: predictions[nuisance.key][self.rows, rep] for nuisance in nuisances}
            by_repetition.append(families_of(self.sample, nuisances, of_part, self.pooled))
        return by_repetition

    def update(self, predictions: dict[str, Array]) -> None:
        """Take up other predictions of all rows."""
        self.families = self._families_with(predictions)

    def features(self, basis: FunctionBasis) -> Features:
        """Return a basis in these rows. It is worked out once."""
        if basis not in self.features_by_basis:
            self.features_by_basis[basis] = basis.features(self.x)
        return self.features_by_basis[basis]

    def correction(self, family: Family, rep: int) -> FamilyCorrection:
        """Start a family's correction, on the folds of one repetition."""
        return FamilyCorrection(family, self.plan.splits[rep], self.groups, self.features)

    @cached_property
    def _lines(self) -> LineBasis:
        return LineBasis(Encoding.of(self.x, self.positions))

    @cached_property
    def _large_factors(self) -> list[LevelBasis]:
        all_codes = (
            LevelCodes.of(self.x, position)
            for position in categorical_positions(self.x.frame)
            if position in self.positions
        )
        return [LevelBasis((codes,)) for codes in all_codes if len(codes.known) > MOST_INDICATORS]

    def on_all_covariates(self, correction: FamilyCorrection) -> Proposal:
        """Fit a family's residuals on a line in every covariate and on every level of a factor, without shrinkage."""
        width = self.features(self._lines).matrix.shape[1]
        penalty = _LINE_PENALTY * width
        pieces = [Piece(self._lines, correction.weak_variance(penalty))]
        pieces += [Piece(levels, correction.weak_variance(_LEVEL_PENALTY)) for levels in self._large_factors]
        n_training = float((correction.information > 0) @ correction.training.mean(axis=1))
        return scaled(correction.propose(pieces), min(1 / _part_learned(n_training, width, penalty), _LARGEST_FACTOR))


def _part_learned(n_rows: float, n_columns: int, penalty: float) -> float:
    """Return the part of a slope that a ridge regression on uncorrelated columns learns (Marchenko and Pastur)."""
    total = n_rows + n_columns + penalty
    return float((total - np.sqrt(total**2 - 4 * n_columns * n_rows)) / (2 * n_columns))


def _chosen_rows(sample: Sample, plan: Plan, least_rows: int) -> Array:
    width = sample.x.shape[1]
    rows = training_rows(width, sample.rows(), plan.seed) if sample.storage.is_remote else np.flatnonzero(sample.rows())
    most = min(max(MOST_ROWS, least_rows), max(_MOST_VALUES // width, 2_000))
    return at_most(most, rows, plan.seed)


def at_most(count: int, rows: Array, seed: int | None) -> Array:
    """Return some rows or, if there are too many, a seeded choice of them in their order."""
    if len(rows) <= count:
        return rows
    return np.sort(generator(seed or 0, Stream.TRAINING, 0, len(rows)).choice(rows, count, replace=False))
