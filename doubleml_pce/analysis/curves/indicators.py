"""The outcome models for 1(Y <= threshold), at one threshold after another."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from doubleml_pce._progress import tracked
from doubleml_pce._types import Array, Cell
from doubleml_pce.design.keys import key_of
from doubleml_pce.inference.fit import Fit

#: The quantiles of the outcome at which the shared models are fitted.
_ANCHORS = np.array([0.02, 0.1, 0.22, 0.36, 0.5, 0.64, 0.78, 0.9, 0.98])


class Indicators:
    """Gives the record for any threshold. In the tails its outcome may be constant, without a warning.

    If ``"auto"`` is asked for more fits than there are anchors, it is fitted at those only, and its predictions are
    interpolated. The score still uses each row's own outcome, so that costs a little precision and no validity.
    """

    def __init__(self, fit: Fit, cells: list[Cell], fits_of_a_cell: float) -> None:
        self._fit, self._cells, learner = fit, cells, fit.plan.cell_learners["ml_g"]
        self._shared = isinstance(learner, str) and learner == "auto" and fit.sample.x.shape[1] > 0
        self._shared &= fits_of_a_cell > len(_ANCHORS) + 1

    def at(self, threshold: float, cells: list[Cell]) -> Fit:
        """Return the record with the given cells' models."""
        if not self._shared:
            return self._fitted(threshold, cells)
        fit, predictions = self._fit, {}
        for cell in cells:
            reached, fitted = self._anchored[cell]
            position = np.interp(self._reached(cell, threshold), reached, np.arange(len(reached)))
            below = min(int(position), len(fitted) - 2)
            predictions[key_of("ml_g", *cell)] = fitted[below] + (position - below) * (
                fitted[below + 1] - fitted[below]
            )
        return replace(
            fit, sample=fit.sample.with_outcome(fit.sample.y <= threshold), predictions=fit.predictions | predictions
        )

    def _fitted(self, threshold: float, cells: list[Cell]) -> Fit:
        sample = self._fit.sample
        return self._fit.with_outcome(sample.with_outcome(sample.y <= threshold), cells, "Outcome models")[0]

    @cached_property
    def _outcomes(self) -> dict[Cell, Array]:
        sample = self._fit.sample
        return {cell: np.sort(sample.y[sample.rows(*cell) & sample.seen]) for cell in self._cells}

    def _reached(self, cell: Cell, threshold: Array | float) -> Array:
        return np.searchsorted(self._outcomes[cell], threshold, side="right") / len(self._outcomes[cell])

    @cached_property
    def _anchored(self) -> dict[Cell, tuple[Array, list[Array]]]:
        """For each cell, the parts of its outcomes up to the anchors, from 0 to 1, and the predictions there."""
        fit, outcomes = self._fit, list(self._outcomes.values())
        # Every cell counts equally, so that a small one that lies apart gets anchors too.
        weights = np.concatenate([np.full(len(own), 1 / len(own)) for own in outcomes])
        anchors = np.unique(np.quantile(np.concatenate(outcomes), _ANCHORS, weights=weights, method="inverted_cdf"))
        fits = [self._fitted(anchor, self._cells).predictions for anchor in tracked(anchors, len(anchors), "Anchors")]
        zeros, found = np.zeros((len(fit.sample), fit.n_rep)), {}
        for cell in self._cells:
            inner = {
                part: own[key_of("ml_g", *cell)] for part, own in zip(self._reached(cell, anchors), fits, strict=True)
            }
            known = dict(sorted((inner | {0.0: zeros, 1.0: zeros + 1}).items()))
            found[cell] = np.array(list(known)), list(known.values())
        return found
