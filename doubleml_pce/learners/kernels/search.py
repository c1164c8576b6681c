"""Find the bases in which some targets have structure beyond an effect of each covariate alone.

The search looks at the whole target, not at what a learner left of it. A learner that predicts well leaves residuals
in which its own noise cancels what it missed, so they hide the very structure that it has shrunk.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.clusters import Clustering
from doubleml_pce.learners.kernels.bases import CurveBasis, FunctionBasis, GridBasis, LevelBasis, SmoothBasis
from doubleml_pce.learners.kernels.cuts import PRICE_OF_CUT, find_cuts
from doubleml_pce.learners.kernels.directions import find_directions
from doubleml_pce.learners.kernels.encoding import Encoding, LevelCodes, ScaledNumber, Table
from doubleml_pce.learners.kernels.metric import choose_landmarks, learn_metric
from doubleml_pce.learners.kernels.ridge import Block, Features, Signal, solve_ridge
from doubleml_pce.learners.kernels.screen import (
    ColumnSet,
    LevelSet,
    Screen,
    evidence_for,
    marginal_evidence,
    standardised_scores,
)

#: Sets are screened among at most so many columns, at a time that grows with the cube of their number.
MOST_COLUMNS = 40
#: A covariate may be a code if it has at most this many distinct values for each pair of a value and a fold.
_MOST_DISTINCT = 0.88
#: The log odds from which a screened set is followed up, and from which a target is taken to vary along a basis.
PROMISING = 2.0
CLEAR = 3.0
#: At most so many bases are sought in each target, and so many smooth ones in all. Each costs time.
_MOST_ROUNDS = 6
_MOST_SMOOTH = 5
#: A set's evidence counts this much less for each column. Two small sets are cheaper to fit than their union.
_PER_COLUMN = 0.7
#: Levels are preferred to a smooth function of columns unless their evidence is under this part of its evidence.
_LEVELS_PREFERRED = 0.6
#: A grid may have so many columns. It goes before the smooth basis if it has this part of that one's evidence.
_MOST_IN_GRID = 6
_GRID_PREFERRED = 0.9
#: Cells seldom hold all of a confounder. So the smooth basis stays beside them, with this part of its prior variance.
_BESIDE_GRID = 0.15
#: A metric may use so many columns. Those beside the screened set start at this scale.
_MOST_IN_METRIC = 8
_FAINT_SCALE = 0.25
#: The starting scale of a screened column, by the number of bins at which it showed.
_SCALE_BY_BINS = {2: 0.7, 3: 0.7, 7: 1.5, 14: 3.0, 40: 6.0}
#: A smooth basis has so many landmarks. It gets the larger number if a fit would use up this part of the smaller.
_LANDMARKS = (400, 800)
_USED_UP = 0.4
#: However many columns there are for the rows, their curves are taken to leave this part of the information.
_LEAST_LEFT = 0.5


class Target(NamedTuple):
    """What is searched: the residuals of a fit, and its predictions on the link scale."""

    signal: Signal
    link: Array
    is_outcome: bool


@dataclass(frozen=True, eq=False)
class Structure(Stored):
    """A basis, and the prior variance of its coefficients in an outcome and in the weights. It is 0 if none shows."""

    basis: FunctionBasis
    in_outcome: float
    in_weights: float

    @property
    def is_shared(self) -> bool:
        """Whether the outcome and the weights both vary along it, so that it confounds."""
        return bool(self.in_outcome and self.in_weights)


def encoding_for(x: Table, positions: Sequence[int], targets: Sequence[Target]) -> Encoding:
    """Encode the covariates or, of a wide table, those that matter most, and add the sums that may matter."""
    encoding = Encoding.of(x, positions)
    wholes = [standardised_scores(target.signal.after(-target.link).score) for target in targets]
    residuals = [standardised_scores(target.signal.score) for target in targets]
    if len(encoding.columns) > MOST_COLUMNS:
        sizes = [standardised_scores(np.abs(scores)) for scores in residuals]
        evidence = marginal_evidence(x[encoding], [*wholes, *residuals, *sizes])
        encoding = encoding.select(np.sort(np.argsort(-evidence, kind="stable")[:MOST_COLUMNS]))
    is_number = np.array([isinstance(column, ScaledNumber) for column in encoding.columns], dtype=bool)
    return encoding.with_directions(find_directions(encoding.unclipped(x), is_number, [wholes[0], residuals[0]]))


def possible_codes(x: Table, positions: Sequence[int], targets: Sequence[Target], folds: Array) -> list[int]:
    """Return the positions of the covariates whose values repeat, and so may name something without any order."""
    wholes = [standardised_scores(target.signal.after(-target.link).score) for target in targets]
    evidence = {}
    for position in positions:
        codes, values = pd.factorize(x.column(position), use_na_sentinel=False)
        # A value that lies in one fold, such as a cluster's, is never seen in training.
        if 2 < len(values) <= _MOST_DISTINCT * len(pd.unique(codes * len(x) + folds)):
            evidence[position] = max(evidence_for(codes, scores) for scores in wholes)
    return sorted(sorted(evidence, key=lambda position: -evidence[position])[:MOST_COLUMNS])


class _Shape(NamedTuple):
    """What a basis explains of a target in each row, and the prior variance of its coefficients."""

    values: Array
    variance: float


class _Unexplained:
    """What is left of a target beside each column's own effect and the bases that were found so far."""

    def __init__(self, target: Target, hats: Array, owners: Array, groups: Array | None) -> None:
        score, information = target.signal
        reach = 5 * np.sqrt(np.mean(score[information > 0] ** 2))
        centred = target.link - np.average(target.link, weights=information)
        self.is_outcome = target.is_outcome
        self.whole = Signal(np.clip(score, -reach, reach), information).after(-centred)
        self.hats = hats
        self.owners = owners
        self.groups = groups
        weighted = hats * np.sqrt(information).astype(np.float32)[:, None]
        gram = (weighted.T @ weighted).astype(float)
        self.covariance = np.linalg.inv(gram + (0.5 + 1e-5 * gram.max(initial=0)) * np.eye(len(gram)))
        freedom = np.sum(self.covariance * gram)
        #: The part of the noise, and of any structure, that the curves leave. They take up the rest by chance.
        self.part_left = max(1 - freedom / np.count_nonzero(information), _LEAST_LEFT)

    def signal(self, columns: Sequence[int] = ()) -> Signal:
        """Return what is left, with the own effects of some columns put back."""
        coef = self.covariance @ (self.whole.score @ self.hats)
        left = self.whole.after(self.hats @ np.where(np.isin(self.owners, columns), 0, coef))
        score, information = left.after(np.array(left.score.sum() / left.information.sum()))
        if self.groups is not None:
            # What a cluster's rows share is counted once.
            score = Clustering(self.groups, score, information).whitened(score)
        information = self.part_left * information
        # Otherwise a basis so fine that it gives each row a value of its own would explain any excess of noise.
        dispersion = max(score @ score / information.sum(), 1.0)
        return Signal(score / dispersion, information / dispersion)

    def explain(self, features: Features, columns: Sequence[int]) -> _Shape | None:
        """Take out what some features explain, and return it, or None if they explain nothing."""
        signal = self.signal(columns)
        variance, evidence = features.weigh(signal)
        if evidence < CLEAR:
            return None
        [coef] = solve_ridge([Block(features, variance)], signal, np.ones((len(signal.score), 1), dtype=bool))
        shape = _Shape(features.matrix @ coef[:, 0], variance)
        self.whole = self.whole.after(shape.values)
        return shape

    def follow(self, shape: _Shape, columns: Sequence[int]) -> float:
        """Take out a multiple of another target's shape, and return its prior variance, or 0 if none shows.

        One multiple is far easier to see than a whole function, and a confounder has much the same shape in both.
        """
        score, information = self.signal(columns)
        values = shape.values - np.average(shape.values, weights=information)
        precision = information @ values**2 + 1e-300
        multiple = score @ values / precision
        if multiple**2 * precision / 2 < CLEAR:
            return 0.0
        self.whole = self.whole.after(multiple * values)
        return float(multiple**2 * shape.variance)


#: Returns what is left of a target, with the own effects of some columns put back.
SignalOf: TypeAlias = Callable[[Sequence[int]], Signal]


def _joint_signal(outcome: _Unexplained, weights: _Unexplained, sign: int, columns: Sequence[int]) -> Signal:
    first = outcome.signal(columns)
    second = weights.signal(columns)
    return Signal(first.score + sign * second.score, first.information + second.information)


class Search:
    """Takes turns between screening what is left of a target, and taking out the best basis that the screen suggests.

    ``levels`` holds the covariates that may be codes. ``groups`` numbers the clusters, if there are any.
    """

    def __init__(
        self,
        x: Table,
        encoding: Encoding,
        levels: Sequence[LevelCodes],
        targets: Sequence[Target],
        groups: Array | None,
    ) -> None:
        self.x = x
        self.encoding = encoding
        self.values = x[encoding]
        self.levels = {codes.position: codes for codes in levels}
        self.screen = Screen(self.values, {codes.position: x[codes] for codes in levels})
        self.curves = CurveBasis.of(encoding, self.values)
        hats = self.curves.at(self.values)
        self.targets = [_Unexplained(target, hats, self.curves.owners, groups) for target in targets]
        self.found: list[Structure] = []
        #: The features of each basis that was found, in the searched rows.
        self.features: dict[FunctionBasis, Features] = {}
        self._tried: set[tuple[object, ...]] = set()
        self._n_smooth = 0

    @property
    def is_partial(self) -> bool:
        """Whether the table is so wide that only some of its columns are searched."""
        return len(self.encoding.columns) == MOST_COLUMNS

    def run(self, known: Sequence[Structure]) -> list[Structure]:
        """Return the structures of all targets. Those that an earlier search found are weighed first."""
        for structure in known:
            self._adopt(structure.basis, structure.basis.features(self.x), (), in_weights=structure.in_weights)
        for target in self.targets:
            self._exhaust(target.signal)
        # A confounder that is too faint for the outcome and for the weights alone may show in their sum or difference.
        outcome = next((target for target in self.targets if target.is_outcome), None)
        weights = next((target for target in self.targets if not target.is_outcome), None)
        if outcome and weights:
            # The order must not depend on which way either is coded.
            first = 1 if outcome.signal().score @ weights.signal().score > 0 else -1
            for sign in (first, -first):
                self._exhaust(partial(_joint_signal, outcome, weights, sign))
        return self.found

    def _exhaust(self, signal_of: SignalOf) -> None:
        for _ in range(_MOST_ROUNDS):
            if not self._take_best(signal_of):
                return

    def _adopt(
        self,
        basis: FunctionBasis,
        features: Features,
        columns: Sequence[int],
        in_outcome: float = 0.0,
        in_weights: float = 0.0,
    ) -> bool:
        """Keep a basis if it explains something, with at least the given variances. Say whether it confounds."""
        variances = {True: in_outcome, False: in_weights}
        shapes = {target: shape for target in self.targets if (shape := target.explain(features, columns))}
        for target in self.targets:
            if target in shapes:
                variance = shapes[target].variance
            else:
                others = (shape for other, shape in shapes.items() if other.is_outcome != target.is_outcome)
                variance = max((target.follow(shape, columns) for shape in others), default=0.0)
            variances[target.is_outcome] = max(variances[target.is_outcome], variance)
        if any(variances.values()):
            self.found.append(Structure(basis, in_outcome=variances[True], in_weights=variances[False]))
            self.features[basis] = features
        return all(variances.values())

    def _take_best(self, signal_of: SignalOf) -> bool:
        """Adopt the most promising basis, and say whether there was one."""
        scores = standardised_scores(signal_of(()).score)
        level_sets = self._promising(self.screen.level_sets(scores))
        may_be_smooth = self.screen.width > 0 and self._n_smooth < _MOST_SMOOTH
        column_sets = self._promising(self.screen.column_sets(scores)) if may_be_smooth else []
        rival = column_sets[0].evidence if column_sets else 0.0
        if level_sets and level_sets[0].evidence > _LEVELS_PREFERRED * rival:
            self._take_levels(level_sets[0], scores)
        elif column_sets:
            self._take_smooth(signal_of, column_sets, scores)
        return bool(level_sets or column_sets)

    def _promising(self, sets: list) -> list:
        return [each for each in sets if each.evidence > PROMISING and each[1:] not in self._tried]

    def _take_levels(self, best: LevelSet, scores: Array) -> None:
        self._tried.add(best[1:])
        codes = tuple(self.levels[position] for position in best.covariates)
        basis = LevelBasis(codes)
        if best.slope is not None:
            basis = LevelBasis(codes, self.encoding, best.slope, self.screen.step_by_level(best, scores))
        self._adopt(basis, basis.features(self.x), ())

    def _take_smooth(self, signal_of: SignalOf, sets: list[ColumnSet], scores: Array) -> None:
        best = max(sets, key=self._appeal)
        self._tried.add(best[1:])
        self._n_smooth += 1
        columns = self._columns_around(best, sets, scores)
        start = np.full(len(columns), _FAINT_SCALE)
        start[: len(best.columns)] = _SCALE_BY_BINS[best.bins]
        signal = signal_of(best.columns)
        metric = learn_metric(self.values[:, columns], signal, start).astype(np.float32)
        is_used = metric.any(axis=1)
        columns = tuple(np.compress(is_used, columns).tolist())
        metric = metric[is_used]
        points = self.values[:, columns] @ metric
        for count in _LANDMARKS:
            basis = SmoothBasis(self.encoding, columns, metric, choose_landmarks(points, count))
            features = basis.features(self.x)
            variance, _ = features.weigh(signal)
            if features.freedom(signal, variance) < _USED_UP * count:
                break
        least = _BESIDE_GRID * variance if self._takes_grid(signal_of, basis, features) else 0.0
        self._adopt(basis, features, best.columns, in_outcome=least, in_weights=least)

    def _takes_grid(self, signal_of: SignalOf, smooth: SmoothBasis, features: Features) -> bool:
        """Adopt cells in a smooth basis's main columns, if they fit about as well. Say whether they confound."""
        columns = smooth.main_columns
        if not 1 < len(columns) <= _MOST_IN_GRID:
            return False
        signal = signal_of(columns)
        grid = GridBasis(self.encoding, columns, find_cuts(self.values[:, columns], signal))
        cells = grid.features(self.x)
        evidence = cells.weigh(signal)[1] - PRICE_OF_CUT * sum(map(len, grid.cuts))
        return evidence > _GRID_PREFERRED * features.weigh(signal)[1] and self._adopt(grid, cells, columns)

    def _is_sum(self, column: int) -> bool:
        return column >= len(self.encoding.columns)

    def _appeal(self, columns: ColumnSet) -> float:
        """Prefer small sets of plain covariates. A sum of covariates may mix structures that are better kept apart."""
        size = len(columns.columns) + sum(map(self._is_sum, columns.columns))
        return columns.evidence * _PER_COLUMN**size

    def _columns_around(self, best: ColumnSet, sets: list[ColumnSet], scores: Array) -> tuple[int, ...]:
        """Return a set's columns, then those of strong sets that are linked to it, then two that spread the scores."""
        columns = list(best.columns)
        for other in sets[:20]:
            new = [column for column in other.columns if column not in columns]
            is_linked = len(new) == 1 and len(other.columns) > 1 and not self._is_sum(new[0])
            if is_linked and other.evidence > best.evidence / 3 and len(columns) < _MOST_IN_METRIC:
                columns += new
        if best.bins < max(_SCALE_BY_BINS):
            others = (column for column in self.screen.spreading(scores) if column not in columns)
            columns += [column for column in others if not self._is_sum(column)][:2]
        return tuple(columns)
