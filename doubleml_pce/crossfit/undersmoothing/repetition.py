"""Cross-fit the corrections of one family of nuisances, in one repetition."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.types import Array, Fold
from doubleml_pce.crossfit.undersmoothing.corrections import Correction
from doubleml_pce.crossfit.undersmoothing.families import Family
from doubleml_pce.learners.clusters import Clustering
from doubleml_pce.learners.kernels.bases import ConstantBasis, FunctionBasis
from doubleml_pce.learners.kernels.ridge import Block, Features, Signal, solve_ridge

#: The prior variance of a member's own level.
_FREE = 10.0


class Piece(NamedTuple):
    """A basis in a family's regression."""

    basis: FunctionBasis
    #: The prior variance of its coefficients.
    variance: float
    #: What it is multiplied by in each member, or None if the members share it.
    contrast: dict[str, float] | None = None


class FittedPiece(NamedTuple):
    """A piece with the coefficients of its basis and its value in every row, both with one column a fold."""

    piece: Piece
    coef: Array
    values: Array


#: A cross-fitted regression that may be added to a family's correction.
Proposal = list[FittedPiece]


def scaled(proposal: Proposal, factor: float) -> Proposal:
    """Return a regression times a factor."""
    return [FittedPiece(piece, factor * coef, factor * values) for piece, coef, values in proposal]


class FamilyCorrection:
    """Adds one regression after another.

    A fold's regression is fitted to the learner's out-of-fold residuals in its training rows, less that fold's own
    earlier regressions. Those of the other folds have seen its test rows, and their noise would grow with every step.
    """

    def __init__(
        self, family: Family, folds: list[Fold], groups: Array | None, features: Callable[[FunctionBasis], Features]
    ) -> None:
        self.family = family
        self.features = features
        n_rows = len(family.sample)
        self.training = np.zeros((n_rows, len(folds)), dtype=bool)
        self._is_tested = np.zeros_like(self.training)
        for fold, (training, test) in enumerate(folds):
            self.training[training, fold] = True
            self._is_tested[test, fold] = True
        score, self.information = family.target.signal
        #: The residuals, as each fold has left them.
        self.scores = np.tile(score[:, None], len(folds))
        self._clustering = None if groups is None else Clustering(groups, score, self.information)
        #: Each member's shift in every row, out of fold.
        self.shifts = {key: np.zeros(n_rows) for key in family.predictions}
        self._coef: dict[str, dict[FunctionBasis, Array]] = {key: {} for key in family.predictions}

    def out_of_fold(self, by_fold: Array) -> Array:
        """Pick, from values with one column a fold, each row's value in the fold that tests it."""
        return by_fold[self._is_tested]

    def weak_variance(self, n_rows: float) -> float:
        """Return the prior variance that weighs like so many rows."""
        return 1 / (n_rows * float(self.information[self.information > 0].mean()))

    def weigh(self, basis: FunctionBasis, contrast: dict[str, float] | None = None) -> tuple[float, float]:
        """Return the likeliest prior variance of a basis in the learner's residuals, and the evidence for it."""
        signal = self.family.target.signal
        if self._clustering is not None:
            signal = Signal(self._clustering.whitened(signal.score), signal.information)
        return self.features(basis).weigh(signal if contrast is None else signal.times(self.family.by_row(contrast)))

    def propose(self, pieces: Sequence[Piece], only: int | None = None) -> Proposal:
        """Fit some pieces together, in all folds or one. With clusters, a penalty grows by its design effect."""
        # A member's level has taken up the part of any confounder that goes with being in it, and must give that back.
        keys = list(self.shifts)
        pieces = [*pieces, *(Piece(ConstantBasis(), _FREE, {key: key == own for key in keys}) for own in keys)]
        blocks = []
        for basis, variance, contrast in pieces:
            features = self.features(basis)
            variances = variance / features.design_effects(self.information, self._clustering)
            blocks.append(Block(features, variances, 1.0 if contrast is None else self.family.by_row(contrast)))
        folds = slice(None) if only is None else [only]
        solved = solve_ridge(blocks, Signal(self.scores[:, folds], self.information), self.training[:, folds])
        to_all_folds = np.eye(self.training.shape[1], dtype=np.float32)[folds]
        return [
            FittedPiece(
                piece, block.features.unrotated(coef) @ to_all_folds, block.features.matrix @ coef @ to_all_folds
            )
            for piece, block, coef in zip(pieces, blocks, solved, strict=True)
        ]

    def propose_by_fold(self, by_fold: Sequence[Sequence[Piece]]) -> Proposal:
        """Fit each fold's own pieces. They were made from its training rows, and the other folds do not use them."""
        proposals = (self.propose(pieces, only=fold) for fold, pieces in enumerate(by_fold) if pieces)
        return list(chain.from_iterable(proposals))

    def shared_shift(self, proposal: Proposal) -> Array:
        """Return what a regression adds in all members alike, out of fold."""
        return np.sum([self.out_of_fold(values) for piece, _, values in proposal if piece.contrast is None], axis=0)

    def add(self, proposal: Proposal) -> None:
        """Make a regression a part of the correction."""
        for piece, coef, values in proposal:
            factors = piece.contrast or dict.fromkeys(self.shifts, 1.0)
            self.scores -= (self.information * self.family.by_row(factors))[:, None] * values
            shift = self.out_of_fold(values)
            for key, by_basis in self._coef.items():
                self.shifts[key] += factors[key] * shift
                by_basis[piece.basis] = by_basis.get(piece.basis, 0) + factors[key] * coef

    def by_fold(self, key: str) -> list[Correction]:
        """Return a member's correction in each fold."""
        corrections = []
        for fold in range(self.training.shape[1]):
            used = {basis: coef[:, fold] for basis, coef in self._coef[key].items() if coef[:, fold].any()}
            corrections.append(Correction(used, self.family.moves[key]))
        return corrections
