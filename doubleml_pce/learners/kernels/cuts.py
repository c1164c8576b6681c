"""Place the thresholds at which a target jumps, such as those of a rule or of a score's bands.

A few columns, each cut at some thresholds, make a grid of cells. Each threshold is placed where the cells' means are
likeliest, given all the others. So it is found even if the jumps on its two sides cancel on average.
"""

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.learners.kernels.ridge import Signal

#: A threshold may lie at any of so many quantiles.
_POSITIONS = 500
#: A threshold must add this much to the log likelihood, for the freedom of its position.
PRICE_OF_CUT = 5.0
#: More cells than this would be small, and slow to search.
_MOST_CELLS = 150
#: Each round may add a cut to every column.
_MOST_ROUNDS = 6
#: The prior variance of a cell's mean, on the scale of log odds or of the noise.
_VARIANCE = 0.5


def find_cuts(values: Array, signal: Signal) -> tuple[Array, ...]:
    """Return the thresholds of each column. A value that equals a threshold is below it."""
    grid = _Grid(values, signal)
    grid.settle()
    for _ in range(_MOST_ROUNDS):
        if not grid.add_cuts():
            break
        grid.settle()
    return tuple(thresholds[sorted(cuts)] for thresholds, cuts in zip(grid.thresholds, grid.cuts, strict=True))


def _evidence(scores: Array, information: Array) -> Array:
    """Return the log Bayes factor for a mean in each cell, summed over the first axis."""
    precision = information + 1 / _VARIANCE
    return (scores**2 / precision - np.log(precision * _VARIANCE)).sum(axis=0) / 2


class _Grid:
    """Each column's cuts, as positions among its possible thresholds. Each column starts with a cut at its median."""

    def __init__(self, values: Array, signal: Signal) -> None:
        self.signal = signal
        levels = np.arange(1, _POSITIONS) / _POSITIONS
        self.thresholds = [np.unique(np.quantile(column, levels, method="lower")) for column in values.T]
        self.bins = [np.searchsorted(*pair) for pair in zip(self.thresholds, values.T, strict=True)]
        self.cuts = [
            [int(np.quantile(bins, 0.5, method="lower").clip(max=max(bins.max() - 1, 0)))] for bins in self.bins
        ]

    def _cells(self) -> Array:
        bands = [np.searchsorted(sorted(cuts), bins) for cuts, bins in zip(self.cuts, self.bins, strict=True)]
        return np.ravel_multi_index(bands, [len(cuts) + 1 for cuts in self.cuts])

    def _best_cut(self, column: int) -> tuple[float, int]:
        """Return what the best further cut in a column adds to the log likelihood, and its position."""
        cells = self._cells()
        n_bins = len(self.thresholds[column]) + 1
        shape = (cells.max() + 1, n_bins)
        places = cells * n_bins + self.bins[column]
        scores, information = (
            np.bincount(places, each, shape[0] * n_bins).reshape(shape).cumsum(axis=1) for each in self.signal
        )
        above = _evidence(scores[:, -1:] - scores, information[:, -1:] - information)
        split = _evidence(scores, information) + above
        best = int(split[:-1].argmax())
        return float(split[best] - split[-1]), best

    def settle(self) -> None:
        """Move each cut to its best place given the others, and drop it if it is not worth its price."""
        for is_last_pass in (False, True):
            for column, cuts in enumerate(self.cuts):
                for _ in range(len(cuts)):
                    cuts.pop(0)
                    gain, position = self._best_cut(column)
                    if gain > PRICE_OF_CUT or not is_last_pass:
                        cuts.append(position)

    def add_cuts(self) -> bool:
        """Add to each column its best further cut, if that is worth its price. Say whether there was any."""
        has_added = False
        for column, cuts in enumerate(self.cuts):
            n_cells = np.prod([len(each) + 1 for each in self.cuts])
            if n_cells * (len(cuts) + 2) <= _MOST_CELLS * (len(cuts) + 1):
                gain, position = self._best_cut(column)
                if gain > PRICE_OF_CUT:
                    cuts.append(position)
                    has_added = True
        return has_added
