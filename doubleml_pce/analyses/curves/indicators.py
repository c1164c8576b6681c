"""The outcome models for 1(Y <= threshold), at one threshold after another."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import refit_outcome, refitter_of
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.data.sample import Sample

#: The quantiles of the outcome at which the shared models are fitted.
_ANCHORS = np.array([0.02, 0.1, 0.22, 0.36, 0.5, 0.64, 0.78, 0.9, 0.98])


class Indicators:
    """Gives the record for any threshold. In the tails its outcome may be constant, without a warning.

    If ``"auto"`` is asked for more fits than there are anchors, it is fitted at those only, and its predictions are
    interpolated. The score still uses each row's own outcome, so that costs a little precision and no validity.
    """

    def __init__(self, fit: Fit, cells: list[Cell], n_fits: int) -> None:
        self._fit = fit
        self._cells = cells
        learner = fit.plan.cell_learners["ml_g"]
        learns_by_auto = isinstance(learner, str) and learner == "auto" and fit.sample.x.shape[1] > 0
        self._interpolates = learns_by_auto and n_fits > len(_ANCHORS) + 1

    def at(self, threshold: float, cells: list[Cell]) -> Fit:
        """Return the record with the given cells' models."""
        if not self._interpolates:
            return self._fitted(threshold, cells)
        predictions = {key: self._interpolated(cell, key, threshold) for cell, key in self._keys(cells)}
        return replace(self._fit, sample=self._sample_at(threshold), predictions=self._fit.predictions | predictions)

    def _keys(self, cells: list[Cell]) -> list[tuple[Cell, str]]:
        """Return the key of every prediction that is a mean of the indicator, each with its cell."""
        refitter = refitter_of(self._fit)
        return [(cell, key) for cell in cells for key in refitter.keys(self._fit, cell)]

    def _sample_at(self, threshold: float) -> Sample:
        sample = self._fit.sample
        return sample.with_outcome(sample.y <= threshold)

    def _fitted(self, threshold: float, cells: list[Cell]) -> Fit:
        refit, _ = refit_outcome(self._fit, self._sample_at(threshold), cells, "Outcome models")
        return refit

    def _interpolated(self, cell: Cell, key: str, threshold: float) -> Array:
        """Interpolate between two anchors, in proportion to the part of the cell's outcomes below the threshold."""
        parts, predictions = self._anchored[key]
        position = np.interp(self._part_below(cell, threshold), parts, np.arange(len(parts)))
        lower = min(int(position), len(predictions) - 2)
        step = predictions[lower + 1] - predictions[lower]
        return predictions[lower] + (position - lower) * step

    @cached_property
    def _sorted_outcomes(self) -> dict[Cell, Array]:
        sample = self._fit.sample
        return {cell: np.sort(sample.y[sample.rows(*cell) & sample.seen]) for cell in self._cells}

    def _part_below(self, cell: Cell, threshold: Array | float) -> Array:
        outcomes = self._sorted_outcomes[cell]
        return np.searchsorted(outcomes, threshold, side="right") / len(outcomes)

    def _anchors(self) -> Array:
        """Return the thresholds to fit at. All cells count equally, so a small one that lies apart gets some too."""
        by_cell = list(self._sorted_outcomes.values())
        weights = np.concatenate([np.full(len(outcomes), 1 / len(outcomes)) for outcomes in by_cell])
        return np.unique(np.quantile(np.concatenate(by_cell), _ANCHORS, weights=weights, method="inverted_cdf"))

    @cached_property
    def _anchored(self) -> dict[str, tuple[Array, list[Array]]]:
        """For each key, the parts of its cell's outcomes up to the anchors, from 0 to 1, and the predictions there."""
        anchors = self._anchors()
        fitted = [self._fitted(anchor, self._cells).predictions for anchor in tracked(anchors, len(anchors), "Anchors")]
        anchored = {}
        for cell, key in self._keys(self._cells):
            zeros = np.zeros_like(fitted[0][key])
            by_part = {}
            for part, predictions in zip(self._part_below(cell, anchors), fitted, strict=True):
                by_part[part] = predictions[key]
            by_part[0.0] = zeros
            by_part[1.0] = zeros + 1
            parts = sorted(by_part)
            anchored[key] = (np.array(parts), [by_part[part] for part in parts])
        return anchored
