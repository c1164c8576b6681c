"""Try further bases on the outcome's residuals, and keep those whose fit goes with the residuals of the weights."""

from collections.abc import Iterator, Sequence

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.undersmoothing.edges import across_structures, within_structure
from doubleml_pce.crossfit.undersmoothing.part import Part
from doubleml_pce.crossfit.undersmoothing.repetition import FamilyCorrection, Piece, Proposal, scaled
from doubleml_pce.learners.kernels.bases import LeafBasis, SmoothBasis
from doubleml_pce.learners.kernels.ridge import Block, Signal, solve_ridge
from doubleml_pce.learners.kernels.screen import standardised_scores
from doubleml_pce.learners.kernels.search import CLEAR, Search
from doubleml_pce.learners.kernels.tally import TallySearch

#: Nothing of a regression is kept if it moves the effect by fewer standard errors of that move than this, and all of it
#: from one more on. A lower bar removes fainter biases, and more often adds noise to a study that has none.
_LEAST_CONFOUNDING = 1.25
#: The trees' leaves, and the knots of each covariate's curve, are penalised like so many rows.
_LEAF_PENALTY = 0.5
_CURVE_PENALTY = 2.0
#: The same for the knots of a tally, and for the curves that are fitted beside it.
_TALLY_PENALTY = 1.0
_PENALTY_BESIDE_TALLY = 10.0
#: A tally is sought in at most so many rows.
_TALLY_ROWS = 10_000


class Further:
    """Adds to the correction of one family of outcome models."""

    def __init__(self, part: Part, search: Search, correction: FamilyCorrection, shared: Sequence[Piece]) -> None:
        self.part = part
        self.search = search
        self.correction = correction
        #: The structures that the outcome shares with the weights.
        self.shared = shared

    def add_confounders(self, weight_scores: Sequence[Array], weight_link: Array, has_main_effects: bool) -> None:
        """Add each regression in turn, as far as it confounds. Each is fitted to what the earlier ones have left."""
        for proposal in self._proposals(weight_scores[0], weight_link, has_main_effects):
            shift = self.correction.shared_shift(proposal)
            statistic = max(self._confounding(shift, scores) for scores in weight_scores)
            if statistic > _LEAST_CONFOUNDING:
                self.correction.add(scaled(proposal, min(statistic - _LEAST_CONFOUNDING, 1)))

    def _confounding(self, shift: Array, weight_scores: Array) -> float:
        """Return the second-order U-statistic by which a shift would move an effect, in its own standard errors."""
        products = shift * weight_scores
        if self.part.groups is not None:
            products = np.bincount(self.part.groups, products)
        return float(abs(products.sum()) / (np.linalg.norm(products) + 1e-300))

    def _proposals(self, weight_scores: Array, weight_link: Array, has_main_effects: bool) -> Iterator[Proposal]:
        correction = self.correction
        has_columns = self.search.screen.width > 0
        if not has_main_effects:
            yield self.part.on_all_covariates(correction)
            if has_columns:
                yield correction.propose([Piece(self.search.curves, correction.weak_variance(_CURVE_PENALTY))])
        if has_columns and (on_tally := self._on_tally(weight_scores, weight_link)):
            yield on_tally
        for structure in self.search.found:
            if isinstance(structure.basis, SmoothBasis) and structure.is_shared:
                yield self._on_leaves(within_structure(self.part, correction, structure.basis, structure.in_outcome))
        if leaves := across_structures(self.part, self.search, correction, weight_scores):
            yield self._on_leaves(leaves)
        # Trees on some of the columns would take them for stand-ins of the others, and undo their adjustment.
        if has_columns and not self.search.is_partial:
            yield self._on_fitted_values(weight_link)

    def _on_tally(self, weight_scores: Array, weight_link: Array) -> Proposal:
        """Fit the residuals on a function of each fold's tally, if there are clear interactions along those.

        The curves and the structures have imitated that function. They are fitted with it, so that they can give way.
        """
        correction = self.correction
        signal = self._with_weights(weight_scores, weight_link)
        curves = self.part.features(self.search.curves)
        [coef] = solve_ridge([Block(curves, 1.0)], signal, np.ones((len(weight_link), 1), dtype=bool))
        interactions = standardised_scores(signal.after(curves.matrix @ coef[:, 0]).score)
        search = TallySearch(self.search.encoding, self.part.x[self.search.encoding])
        stride = 1 + len(weight_link) // _TALLY_ROWS
        beside = [Piece(self.search.curves, correction.weak_variance(_PENALTY_BESIDE_TALLY)), *self.shared]
        by_fold: list[list[Piece]] = []
        for is_training in correction.training.T:
            tally = search.find(np.flatnonzero(is_training)[::stride], signal, interactions)
            if tally is None or tally.evidence < CLEAR:
                by_fold.append([])
            else:
                by_fold.append([Piece(tally.basis, correction.weak_variance(_TALLY_PENALTY)), *beside])
        return correction.propose_by_fold(by_fold)

    def _with_weights(self, weight_scores: Array, weight_link: Array) -> Signal:
        """Return the whole outcome and the whole target of the weights as one signal. A confounder shows in both."""
        outcome, link, _ = self.correction.family.target
        is_used = weight_scores != 0
        weights = Signal(weight_scores, is_used * (weight_scores @ weight_scores) / max(is_used.sum(), 1))
        link = link - link.mean()
        weight_link = weight_link - weight_link.mean()
        sign = np.sign(link @ weight_link)
        score = outcome.after(-link).score + sign * weights.after(-weight_link).score
        return Signal(score, outcome.information + weights.information)

    def _piece(self, leaves: LeafBasis) -> Piece:
        return Piece(leaves, self.correction.weak_variance(_LEAF_PENALTY * leaves.n_trees))

    def _on_leaves(self, by_fold: Sequence[LeafBasis]) -> Proposal:
        return self.correction.propose_by_fold([[self._piece(leaves)] for leaves in by_fold])

    def _on_fitted_values(self, weight_link: Array) -> Proposal:
        """Fit the residuals on trees that were grown on the fitted outcome and weights.

        Fitted values have little noise, so the trees split only where a model varies. That is where it is shrunk, too.
        """
        encoding = self.search.encoding
        values = self.part.x[encoding]
        design = np.column_stack([np.ones(len(values)), values])
        targets = []
        # Without the straight lines, the trees spend no splits on them.
        for link in (self.correction.family.link(self.correction.shifts), weight_link):
            targets.append(link - design @ np.linalg.lstsq(design.T @ design, link @ design, rcond=1e-8)[0])
        leaves = LeafBasis.grown_on(encoding, np.eye(encoding.width, dtype=np.float32), values, targets)
        return self.correction.propose([self._piece(leaves)])
