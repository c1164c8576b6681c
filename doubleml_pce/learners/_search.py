"""Find the terms that a fitted additive model still lacks.

Cheap statistics shortlist a few candidates of each kind. Those are then weighed exactly, by their Bayes factor
times prior odds that fall with the number of candidates of that kind and rise with the number already taken.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from doubleml_pce._types import Array
from doubleml_pce.learners._ridge import GroupRidge, inverse
from doubleml_pce.learners._terms import (
    Corner,
    Linear,
    Product,
    Spline,
    Square,
    Step,
    Surface,
    Term,
    spline_basis_at,
    waves,
)

#: Prior variances of a new term, as multiples of its sampling variance; equally likely.
_SIZES = 4.0 ** np.arange(1, 7)
_BINS = 64
_MAX_FACTORS = 60
_MAX_PAIRED = 12


@dataclass(frozen=True)
class _Candidate:
    term: Term
    kind: str
    rivals: float
    #: The log Bayes factor lost by having chosen where a step lies.
    cost: float = 0.0


def _log_bayes_factors(z2: Array) -> Array:
    """Return log Bayes factors for squared z statistics, with a last axis over prior sizes."""
    return (z2[..., None] * _SIZES / (1 + _SIZES) - np.log1p(_SIZES)) / 2


def _log_mean_exp(values: Array) -> Array:
    top = values.max(axis=-1)
    return top + np.log(np.exp(values - top[..., None]).mean(axis=-1))


def _best(values: Array, count: int, least: float) -> list[int]:
    return [int(i) for i in np.argsort(-values, kind="stable")[:count] if values[i] > least]


class TermSearch:
    """Grows a :class:`GroupRidge` by single covariates, curves and, if ``interactions``, steps and products."""

    def __init__(self, z: Array, curved: Array, model: GroupRidge, interactions: bool) -> None:
        self.z, self.curved, self.model, self.interactions = z, curved, model, interactions
        self.terms: list[Term] = []
        #: The terms found so far that may be a factor of a later product.
        self.derived: list[Term] = []
        self.taken: Counter[str] = Counter()
        self.singles: list[Term] = [Linear((j,)) for j in range(z.shape[1])] + [Square((int(j),)) for j in curved]
        self.single_columns = np.hstack([z, Square(tuple(curved))(z)])
        self._bin()
        centred = model.score @ self.single_columns
        strength = np.abs(centred[: z.shape[1]])
        strength[curved] = np.hypot(strength[curved], centred[z.shape[1] :])
        #: The covariates, from the strongest marginal association down.
        self.leading = [int(j) for j in np.argsort(-strength, kind="stable")]
        #: The positions, among the curved covariates, of those whose pairs are screened for surfaces and corners.
        self.paired = _best(strength[curved], _MAX_PAIRED, -1.0)
        self.waves = waves(z[:, curved[self.paired]], 3).reshape(len(z), -1)

    def _bin(self) -> None:
        """Cut each curved covariate at its quantiles, so that all cuts can be screened by one sparse product."""
        values = self.z[:, self.curved].T
        (p, n), ordered = values.shape, np.sort(values, axis=1)
        ranks = np.arange(1, _BINS) * n // _BINS
        self.cuts = (ordered[:, np.maximum(ranks - 1, 0)] + ordered[:, ranks]) / 2
        self.codes = np.array([np.searchsorted(c, v) for c, v in zip(self.cuts, values, strict=True)], dtype=int)
        flat = (self.codes.reshape(p, n).T + _BINS * np.arange(p)).ravel()
        self.bins = sparse.csc_array((np.ones(n * p), flat, p * np.arange(n + 1)), shape=(p * _BINS, n))
        counts = np.bincount(flat, minlength=p * _BINS)
        self.centres = (np.bincount(flat, values.T.ravel(), p * _BINS) / np.maximum(counts, 1)).reshape(p, _BINS)
        counts = counts.reshape(p, _BINS)
        below = counts.cumsum(axis=1)[:, :-1]
        self.usable = (counts[:, :-1] > 0) & (np.minimum(below, n - below) >= max(5, n // 50))
        self.splines = spline_basis_at(self.centres)

    def grow(self) -> bool:
        """Add the terms that the data support now, and say whether there were any."""
        candidates = self._singles() + self._splines()
        if self.interactions:
            candidates += self._products() + self._steps() + self._pairs()
        if not candidates:
            return False
        size = len(self.terms)
        self._choose(candidates)
        return len(self.terms) > size

    def _singles(self) -> list[_Candidate]:
        columns, p = self.single_columns, self.z.shape[1]
        z2 = (self.model.score @ columns) ** 2 / (self.model.information @ columns**2 + 1e-12)
        z2[[i for i, term in enumerate(self.singles) if term in self.terms]] = 0
        return [_Candidate(self.singles[i], "linear", p) for i in _best(z2[:p], 6, 0.5)] + [
            _Candidate(self.singles[p + i], "square", len(self.curved)) for i in _best(z2[p:], 4, 0.5)
        ]

    def _binned(self, rows: Array) -> Array:
        return (self.bins @ rows).reshape(len(self.curved), _BINS, *rows.shape[1:])

    def _splines(self) -> list[_Candidate]:
        score = np.einsum("pb,pbk->pk", self._binned(self.model.score), self.splines)
        information = np.einsum("pb,pbk->pk", self._binned(self.model.information), self.splines**2)
        excess = (score**2 / (information + 1e-12) - 1.5).cumsum(axis=1).max(axis=1, initial=0)
        terms = [Spline(int(self.curved[i])) for i in _best(excess, 3, 1.0)]
        return [_Candidate(term, "spline", len(self.curved)) for term in terms if term not in self.terms]

    def _products(self) -> list[_Candidate]:
        """Screen products of two covariates, and of a term already taken with a covariate or another term."""
        kept = sorted(self.leading[:_MAX_FACTORS])
        factors = [self.singles[j] for j in kept] + self.derived
        columns = np.hstack([self.z[:, kept], *(term(self.z) for term in self.derived)])
        squares = columns**2
        z2 = ((columns.T * self.model.score) @ columns) ** 2 / ((squares.T * self.model.information) @ squares + 1e-12)
        left, right = np.triu_indices(len(factors), 1)
        # Covariates that matter alone are likelier to interact, so their products face fewer rivals.
        active = np.array([term in self.terms for term in factors])
        kind = np.where(right >= len(kept), 3, 0) + active[left] + active[right]
        rivals = np.bincount(kind)[kind] * np.where(kind >= 3, 6.0, 2.0)
        rivals = np.where(kind < 3, np.minimum(rivals, np.sum(kind < 3)), rivals)
        shortlist = _best(z2[left, right] - 2 * np.log(rivals), 6, -3.0)
        found = [
            _Candidate(Product(factors[left[i]], factors[right[i]]), "product" if kind[i] < 3 else "deep", rivals[i])
            for i in shortlist
        ]
        return [candidate for candidate in found if candidate.term not in self.terms]

    def _steps(self) -> list[_Candidate]:
        """Screen jumps in a covariate, alone and times a term that already jumps or interacts."""
        if not self.usable.any():
            return []
        parents: list[Term] = []
        for term in self.derived:
            parents += [term.left, term.right] if isinstance(term, Product) else [term] * isinstance(term, Step)
        parents = list(dict.fromkeys(parents + [self.singles[j] for j in self.leading[:2]]))[:5]
        scales = np.hstack([np.ones((len(self.z), 1)), *(parent(self.z) for parent in parents)])
        score = self._binned(scales * self.model.score[:, None])
        mass = self._binned(scales**2 * self.model.information[:, None])
        total = mass.sum(axis=1, keepdims=True) + 1e-12
        x = self.centres[:, :, None] - (mass * self.centres[:, :, None]).sum(axis=1, keepdims=True) / total
        spread = (mass * x**2).sum(axis=1, keepdims=True) + 1e-12
        below, lever = mass.cumsum(axis=1), (mass * x).cumsum(axis=1)
        # The part of each step that a straight line in the same covariate cannot imitate.
        rest = score.cumsum(axis=1) - below * score.sum(axis=1, keepdims=True) / total
        rest -= lever * (score * x).sum(axis=1, keepdims=True) / spread
        information = np.maximum(below - below**2 / total - lever**2 / spread, 1e-4 * total)
        z2 = ((rest**2 / information)[:, :-1] * self.usable[:, :, None]).max(axis=1)
        found = [self._locate(i, None, scales[:, 0], 1) for i in _best(z2[:, 0], 3, 3.0)]
        for flat in _best(z2[:, 1:].ravel(), 1, 8.0):
            i, k = divmod(flat, len(parents))
            found.append(self._locate(i, parents[k], scales[:, k + 1], 2 * len(parents)))
        return found

    def _locate(self, i: int, parent: Term | None, scale: Array, rivals: int) -> _Candidate:
        """Average a step in the i-th curved covariate over the posterior of its position."""
        model, n = self.model, len(self.z)
        bins = sparse.csc_array((scale, self.codes[i], np.arange(n + 1)), shape=(_BINS, n))
        rows = np.column_stack([model.score, model.information * scale, model.design * model.information[:, None]])
        sums = bins @ rows
        # Steps run from -1 to 1, so that their products with other terms are roughly centred.
        signed = (sums.sum(axis=0) - 2 * sums.cumsum(axis=0)[:-1])[self.usable[i]]
        cross = signed[:, 2:]
        information = sums[:, 1].sum() - ((cross @ model.covariance) * cross).sum(axis=1)
        evidence = _log_mean_exp(_log_bayes_factors(signed[:, 0] ** 2 / np.maximum(information, 1e-6)))
        posterior = np.exp(evidence - evidence.max())
        heights = 2 * np.r_[0, posterior.cumsum()] / posterior.sum() - 1
        step = Step(int(self.curved[i]), self.cuts[i][self.usable[i]], heights)
        return _Candidate(
            step if parent is None else Product(parent, step),
            "step" if parent is None else "deep",
            rivals * len(self.curved),
            cost=float(-np.log(posterior.mean())),
        )

    def _pairs(self) -> list[_Candidate]:
        """Screen pairs of covariates for an interaction of any smooth shape, or in one corner."""
        p, model = len(self.paired), self.model
        if p < 2:
            return []
        z2 = ((self.waves.T * model.score) @ self.waves) ** 2 / model.information.sum()
        left, right = np.triu_indices(p, 1)
        weight = 2 / np.add.outer([1, 2, 3], [1, 2, 3])
        excess = np.einsum("akbm,km->ab", z2.reshape(p, 3, p, 3) - 1, weight)[left, right]
        rivals, found = len(self.curved) * (len(self.curved) - 1) / 2, []
        pairs = [(self.paired[left[k]], self.paired[right[k]]) for k in _best(excess, 2, 2 + np.log(rivals))]
        for i, j in pairs:
            surface = Surface(int(self.curved[i]), int(self.curved[j]))
            found += [_Candidate(surface, "surface", rivals)] * (surface not in self.terms)
        # A corner shows mostly as two main effects, so before any term is taken the leading pairs are tried too.
        leading = [] if self.terms else list(combinations(self.paired[:3], 2))
        for i, j in dict.fromkeys(pairs + leading):
            found += self._corner(i, j, 2 * rivals)
        return found

    def _corner(self, i: int, j: int, rivals: float) -> list[_Candidate]:
        """Average a corner in two curved covariates over the posterior of its position."""
        model, n, size = self.model, len(self.z), _BINS // 2
        cells = self.codes[i] // 2 * size + self.codes[j] // 2
        rows = np.column_stack([np.ones(n), model.score, model.design * model.information[:, None]])
        sums = (sparse.csc_array((np.ones(n), cells, np.arange(n + 1)), shape=(size * size, n)) @ rows).reshape(
            size, size, -1
        )
        below = sums.cumsum(axis=0).cumsum(axis=1)
        both, first, second = below[:-1, :-1], below[:-1, -1:], below[-1:, :-1]
        corners = np.stack([both, first - both, second - both, below[-1, -1] - first - second + both])
        cross = corners[..., 2:]
        information = cross[..., 0] - ((cross @ model.covariance) * cross).sum(axis=-1)
        usable = self.usable[i, 1::2, None] & self.usable[j, None, 1::2] & (corners[..., 0] >= max(10, n // 20))
        z2 = np.where(usable, corners[..., 1] ** 2 / np.maximum(information, 1e-6), 0)
        if z2.max() < 10:
            return []
        side = int(z2.max(axis=(1, 2)).argmax())
        evidence = _log_mean_exp(_log_bayes_factors(z2[side]))
        posterior = np.exp(evidence - evidence.max()) * usable[side]
        heights = posterior / posterior.sum()
        for axis, above in enumerate(divmod(side, 2)):
            passed = np.insert(heights.cumsum(axis=axis), 0, 0, axis=axis)
            heights = passed if above else passed.take([-1], axis=axis) - passed
        columns = (int(self.curved[i]), int(self.curved[j]))
        corner = Corner(columns, (self.cuts[i, 1::2], self.cuts[j, 1::2]), 2 * heights)
        return [_Candidate(corner, "corner", rivals, cost=float(np.log(usable.sum() / posterior.sum())))]

    def _choose(self, candidates: list[_Candidate]) -> None:
        """Take the best candidate while its odds are better than even, each time discounting what it explains of the others."""
        model = self.model
        parts = [candidate.term(self.z) for candidate in candidates]
        columns = np.hstack(parts)
        ends = np.cumsum([part.shape[1] for part in parts])
        spans = {i: slice(end - parts[i].shape[1], end) for i, end in enumerate(ends)}
        weighted = columns * model.information[:, None]
        cross = model.design.T @ weighted
        projection = model.covariance @ cross
        score, information = model.score @ columns, columns.T @ weighted - cross.T @ projection
        inflation = self._inflation(columns - model.design @ projection, score, np.diag(information))
        while spans:
            weighed = {i: _weigh(score[s], information[s, s], inflation[s].mean()) for i, s in spans.items()}
            odds = {i: weighed[i][0] - candidates[i].cost + self._log_prior(candidates[i]) for i in spans}
            best = max(odds, key=odds.__getitem__)
            if odds[best] < 0:
                return
            span, variance = spans.pop(best), weighed[best][1]
            spans = {i: s for i, s in spans.items() if odds[i] > -2}
            model.add(parts[best], variance)
            self.terms.append(candidates[best].term)
            self.taken[candidates[best].kind] += 1
            if candidates[best].kind in ("square", "step", "product"):
                self.derived.append(candidates[best].term)
            gain = information[:, span] @ inverse(information[span, span] + np.eye(span.stop - span.start) / variance)
            score, information = score - gain @ score[span], information - gain @ information[span]

    def _log_prior(self, candidate: _Candidate) -> float:
        taken = self.taken[candidate.kind]
        return float(np.log((1 + taken) / max(candidate.rivals - taken, 1 + taken)))

    def _inflation(self, residualised: Array, score: Array, information: Array) -> Array:
        """Return how far unequal noise raises each statistic's variance; heavy tails would otherwise look real."""
        model = self.model
        if model.problem.binary:
            return np.ones(len(score))
        errors = (model.score / model.information)[:, None] - residualised * score / np.maximum(information, 1e-9)
        leverage = residualised**2
        squares = errors**2
        expected = (model.information @ leverage) * (model.information @ squares) / model.information.sum()
        return np.maximum(model.information @ (leverage * squares) / (expected + 1e-12), 1.0)


def _weigh(score: Array, information: Array, inflation: float) -> tuple[float, float]:
    """Return a term's log Bayes factor, and its likeliest prior variance."""
    if len(score) == 1:
        values = np.maximum(information[0], 1e-6)
    else:
        values, vectors = np.linalg.eigh(information)
        values, score = np.maximum(values, 1e-6), score @ vectors
    variances = _SIZES / values[-1]
    ratios = variances[:, None] * values
    evidence = (score**2 / inflation * variances[:, None] / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    return float(_log_mean_exp(evidence)), float(variances[evidence.argmax()])
