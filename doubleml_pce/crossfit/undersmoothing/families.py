"""The nuisances that are corrected together, and how a shift on the link scale moves their predictions."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.shared import target_of
from doubleml_pce.crossfit.nuisances.shifts import MeanMove, Move, OddsMove, RiskMove
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.auto.shared import cell_scales
from doubleml_pce.learners.base import margin_of
from doubleml_pce.learners.kernels.ridge import Signal
from doubleml_pce.learners.kernels.search import Target

#: Keeps the information of a probability of 0 or 1 positive.
_EDGE = 1e-6
#: The noise is compared between bins of the prediction, and counts as unequal from this ratio of its spreads on.
_ROWS_PER_BIN = 200
_MOST_BINS = 30
_UNEQUAL = 1.8


class Family:
    """Nuisances with one target in separate arms or cells, and their out-of-fold predictions in one repetition.

    They share a correction, as they share the model of ``"auto"``. Each member's residuals come from its own rows.
    """

    def __init__(self, sample: Sample, members: list[Nuisance], predictions: dict[str, Array]) -> None:
        self.sample = sample
        self.members = members
        self.predictions = {member.key: predictions[member.key] for member in members}
        self.is_outcome = members[0].is_outcome
        weights = sample.weigh(np.ones(len(sample)))
        #: The sampling weights as counts of rows, which sum to the effective sample size.
        self.weights = weights * weights.sum() / (weights @ weights)
        self.moves = self._moves()
        self.precision = self.weights * self._relative_precision()

    def _records(self, member: Nuisance, predictions: Array) -> tuple[Array, Array, Array]:
        rows, target, predicted = member.judged(self.sample, predictions[:, None])
        return rows, target, predicted[:, 0]

    def _moves(self) -> dict[str, Move]:
        records = [self._records(member, self.predictions[member.key]) for member in self.members]
        moves: list[Move]
        if not self.members[0].is_probability:
            squares = [np.average((target - mean) ** 2, weights=self.weights[rows]) for rows, target, mean in records]
            centres = [float(np.average(target, weights=self.weights[rows])) for rows, target, _ in records]
            moves = list(map(MeanMove, centres, cell_scales(np.sqrt(squares)).tolist()))
        elif self.is_outcome:
            moves = [RiskMove(0.0, 1.0)] * len(records)
        else:
            margin = margin_of(sum(self.weights[rows].sum() for rows, _, _ in records))
            rates = [float(np.average(target, weights=self.weights[rows])) for rows, target, _ in records]
            moves = [OddsMove(margin * rate, 1 - margin * (1 - rate)) for rate in rates]
        return dict(zip(self.predictions, moves, strict=True))

    def _relative_precision(self) -> Array:
        """Return what each row counts for, if the noise clearly depends on the prediction, as it does for amounts.

        Otherwise the chance values of the noisiest rows would look like structure, and spread to their neighbours.
        """
        precision = np.ones(len(self.sample))
        if self.members[0].is_probability:
            return precision
        parts = []
        for member, move in zip(self.members, self.moves.values(), strict=True):
            rows, target, mean = self._records(member, self.predictions[member.key])
            parts.append((rows, mean, move.link(target) - move.link(mean)))
        rows, means, residuals = map(np.concatenate, zip(*parts, strict=True))
        n_bins = min(len(rows) // _ROWS_PER_BIN, _MOST_BINS)
        cuts = np.quantile(means, np.linspace(0, 1, n_bins + 1)[1:-1])
        bins = np.unique(np.searchsorted(cuts, means), return_inverse=True)[1]
        spreads = np.bincount(bins, np.abs(residuals)) / np.bincount(bins)
        if spreads.max() > _UNEQUAL * spreads.min():
            relative = np.maximum(spreads[bins], np.median(spreads[bins]) + 1e-3 * spreads.max()) ** -2
            precision[rows] = relative / np.mean(relative * residuals**2)
        return precision

    def signal(self, shifts: dict[str, Array] | None = None) -> Signal:
        """Return the residuals of all members, after any shifts by key."""
        n_rows = len(self.sample)
        score = np.zeros(n_rows)
        information = np.zeros(n_rows)
        for member in self.members:
            move = self.moves[member.key]
            predictions = self.predictions[member.key]
            rows, target, mean = self._records(member, move(predictions, shifts[member.key]) if shifts else predictions)
            if isinstance(move, MeanMove):
                score += np.bincount(rows, (target - mean) / move.noise, n_rows)
                information += np.bincount(rows, minlength=n_rows)
            else:
                score += np.bincount(rows, target - mean, n_rows)
                information += np.bincount(rows, np.maximum(mean * (1 - mean), _EDGE), n_rows)
        return Signal(self.precision * score, self.precision * information)

    @cached_property
    def _rows(self) -> dict[str, Array]:
        return {member.key: member.rows(self.sample) for member in self.members}

    def losses(self, predictions: dict[str, Array]) -> Array:
        """Return each row's negative log-likelihood under some predictions of the members."""
        losses = np.zeros(len(self.sample))
        for member in self.members:
            rows, target, mean = self._records(member, predictions[member.key])
            move = self.moves[member.key]
            if isinstance(move, MeanMove):
                by_record = ((target - mean) / move.noise) ** 2 / 2
            else:
                by_record = -np.log(np.maximum(np.where(target == 1, mean, 1 - mean), _EDGE))
            losses += np.bincount(rows, by_record, len(losses))
        return self.precision * losses

    def with_predictions(self, predictions: dict[str, Array]) -> "Family":
        """Return the family with other predictions, and with shifts on the same scale."""
        other = copy.copy(self)
        other.predictions = {key: predictions[key] for key in self.predictions}
        vars(other).pop("target", None)
        return other

    def link_of(self, key: str) -> Array:
        """Return a member's predictions on the link scale."""
        return self.moves[key].link(self.predictions[key])

    def link(self, shifts: dict[str, Array] | None = None) -> Array:
        """Return the mean of the members' predictions on the link scale, for every row."""
        links = [self.link_of(key) + (shifts[key] if shifts else 0) for key in self.predictions]
        return np.average(links, axis=0, weights=[self.weights[rows].sum() for rows in self._rows.values()])

    @cached_property
    def target(self) -> Target:
        """What the search looks at."""
        return Target(self.signal(), self.link(), self.is_outcome)

    def by_row(self, by_member: dict[str, float]) -> Array:
        """Give each row the value of the member that it belongs to, or 0."""
        return np.sum([by_member[key] * rows for key, rows in self._rows.items()], axis=0)

    @cached_property
    def contrasts(self) -> list[dict[str, float]]:
        """The ways in which the members may differ: by arm and by S. They are uncorrelated, with variance 1."""
        root = np.sqrt([self.weights[rows].sum() for rows in self._rows.values()])
        root /= np.linalg.norm(root)
        kept = [root]
        for levels in np.array([member.subsample for member in self.members]).T:
            column = root * (levels > 0)
            column -= np.array(kept).T @ (np.array(kept) @ column)
            if np.linalg.norm(column) > 1e-6:
                kept.append(column / np.linalg.norm(column))
        # A small member would otherwise get a huge value, and with it a wild correction.
        return [dict(zip(self._rows, np.clip(column / root, -2, 2).tolist(), strict=True)) for column in kept[1:]]


def families_of(
    sample: Sample, nuisances: Iterable[Nuisance], predictions: dict[str, Array], pooled: bool = True
) -> list[Family]:
    """Group the nuisances that have something to learn from, with the outcomes first."""
    groups = defaultdict(list)
    for nuisance in nuisances:
        rows = np.flatnonzero(nuisance.rows(sample))
        if len(rows) >= MIN_CELL and nuisance.can_learn_from(sample, rows):
            groups[target_of(nuisance) if pooled else nuisance.key].append(nuisance)
    families = [Family(sample, sorted(group, key=lambda member: member.key), predictions) for group in groups.values()]
    return sorted(families, key=lambda family: (not family.is_outcome, family.members[0].key))
