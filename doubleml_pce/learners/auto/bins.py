"""Covariates cut into bins, on which jumps are located."""

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.evidence import Candidate, log_evidence
from doubleml_pce.learners.auto.ridge import GroupRidge
from doubleml_pce.learners.auto.terms import Corner, Product, Step, Term, spline_basis_at

#: More bins place a jump more exactly, and the screen for corners grows with their square.
_BINS = 64


class Bins:
    """Cuts each curved covariate at its quantiles, so that all cuts can be screened by one sparse product."""

    def __init__(self, z: Array, curved: Array) -> None:
        self.curved = curved
        values = z[:, self.curved].T
        p, n = values.shape
        ordered = np.sort(values, axis=1)
        ranks = np.arange(1, _BINS) * n // _BINS
        self.cuts = (ordered[:, np.maximum(ranks - 1, 0)] + ordered[:, ranks]) / 2
        self.codes = np.array(list(map(np.searchsorted, self.cuts, values)), dtype=int)
        flat = (self.codes.reshape(p, n).T + _BINS * np.arange(p)).ravel()
        self._indicators = sparse.csc_array((np.ones(n * p), flat, p * np.arange(n + 1)), shape=(p * _BINS, n))
        counts = np.bincount(flat, minlength=p * _BINS).reshape(p, _BINS)
        totals = np.bincount(flat, values.T.ravel(), p * _BINS).reshape(p, _BINS)
        self.centres = totals / np.maximum(counts, 1)
        below = counts.cumsum(axis=1)[:, :-1]
        #: Marks the cuts with enough rows on both sides.
        self.usable = (counts[:, :-1] > 0) & (np.minimum(below, n - below) >= max(5, n // 50))
        self.splines = spline_basis_at(self.centres)

    def sums(self, rows: Array) -> Array:
        """Sum values by covariate and bin."""
        return (self._indicators @ rows).reshape(len(self.curved), _BINS, *rows.shape[1:])

    def step_statistics(self, model: GroupRidge, scales: Array) -> Array:
        """Return the largest squared statistic of a step, for each covariate and each column that it is scaled by."""
        score = self.sums(scales * model.signal[:, None])
        mass = self.sums(scales**2 * model.information[:, None])
        total = mass.sum(axis=1, keepdims=True) + 1e-12
        centres = self.centres[:, :, None]
        x = centres - (mass * centres).sum(axis=1, keepdims=True) / total
        spread = (mass * x**2).sum(axis=1, keepdims=True) + 1e-12
        mass_below = mass.cumsum(axis=1)
        moment_below = (mass * x).cumsum(axis=1)
        # The part of each step that a straight line in the same covariate cannot imitate.
        rest = score.cumsum(axis=1) - mass_below * score.sum(axis=1, keepdims=True) / total
        rest -= moment_below * (score * x).sum(axis=1, keepdims=True) / spread
        information = np.maximum(mass_below - mass_below**2 / total - moment_below**2 / spread, 1e-4 * total)
        return ((rest**2 / information)[:, :-1] * self.usable[:, :, None]).max(axis=1)

    def step(self, model: GroupRidge, i: int, parent: Term | None, scale: Array, rivals: int) -> Candidate:
        """Average a step in the i-th curved covariate over the posterior of its position."""
        n = len(scale)
        bins = sparse.csc_array((scale, self.codes[i], np.arange(n + 1)), shape=(_BINS, n))
        rows = np.column_stack([model.signal, model.information * scale, model.design * model.information[:, None]])
        sums = bins @ rows
        # Steps run from -1 to 1, so that their products with other terms are roughly centred.
        signed = (sums.sum(axis=0) - 2 * sums.cumsum(axis=0)[:-1])[self.usable[i]]
        cross = signed[:, 2:]
        information = sums[:, 1].sum() - ((cross @ model.covariance) * cross).sum(axis=1)
        evidence = log_evidence(signed[:, 0] ** 2 / np.maximum(information, 1e-6))
        posterior = np.exp(evidence - evidence.max())
        heights = 2 * np.r_[0, posterior.cumsum()] / posterior.sum() - 1
        step = Step(int(self.curved[i]), self.cuts[i][self.usable[i]], heights)
        return Candidate(
            step if parent is None else Product(parent, step),
            "step" if parent is None else "deep",
            rivals * len(self.curved),
            cost=float(-np.log(posterior.mean())),
        )

    def corner(self, model: GroupRidge, i: int, j: int, rivals: float) -> list[Candidate]:
        """Average a corner in two curved covariates over the posterior of its position."""
        n = len(model.signal)
        size = _BINS // 2
        cells = self.codes[i] // 2 * size + self.codes[j] // 2
        rows = np.column_stack([np.ones(n), model.signal, model.design * model.information[:, None]])
        membership = sparse.csc_array((np.ones(n), cells, np.arange(n + 1)), shape=(size * size, n))
        sums = (membership @ rows).reshape(size, size, -1)
        below = sums.cumsum(axis=0).cumsum(axis=1)
        # The sums below both cuts, below the first and below the second give those of all four corners.
        both = below[:-1, :-1]
        first = below[:-1, -1:]
        second = below[-1:, :-1]
        corners = np.stack([both, first - both, second - both, below[-1, -1] - first - second + both])
        cross = corners[..., 2:]
        information = cross[..., 0] - ((cross @ model.covariance) * cross).sum(axis=-1)
        usable = self.usable[i, 1::2, None] & self.usable[j, None, 1::2] & (corners[..., 0] >= max(10, n // 20))
        z2 = np.where(usable, corners[..., 1] ** 2 / np.maximum(information, 1e-6), 0)
        if z2.max() < 10:
            return []
        side = int(z2.max(axis=(1, 2)).argmax())
        evidence = log_evidence(z2[side])
        posterior = np.exp(evidence - evidence.max()) * usable[side]
        heights = posterior / posterior.sum()
        for axis, above in enumerate(divmod(side, 2)):
            passed = np.insert(heights.cumsum(axis=axis), 0, 0, axis=axis)
            heights = passed if above else passed.take([-1], axis=axis) - passed
        columns = (int(self.curved[i]), int(self.curved[j]))
        corner = Corner(columns, (self.cuts[i, 1::2], self.cuts[j, 1::2]), 2 * heights)
        return [Candidate(corner, "corner", rivals, cost=float(np.log(usable.sum() / posterior.sum())))]
