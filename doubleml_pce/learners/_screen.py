"""Shortlist, by cheap statistics, the terms that a fitted additive model may lack."""

from itertools import combinations

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.learners._bins import Bins
from doubleml_pce.learners._evidence import Candidate, strongest
from doubleml_pce.learners._ridge import GroupRidge
from doubleml_pce.learners._terms import (
    FineSpline,
    Index,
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

_MAX_FACTORS = 60
_MAX_PAIRED = 12


class Screen:
    """Proposes single covariates, curves and, if ``interactions``, steps and interactions."""

    def __init__(self, z: Array, curved: Array, model: GroupRidge, interactions: bool) -> None:
        self.z, self.curved, self.model, self.interactions = z, curved, model, interactions
        self.terms: list[Term] = []
        self.rounds = 0
        #: The terms found so far that may be a factor of a later product.
        self.derived: list[Term] = []
        self.singles: list[Term] = [Linear((j,)) for j in range(z.shape[1])] + [Square((int(j),)) for j in curved]
        self.single_columns = np.hstack([z, Square(tuple(curved))(z)])
        self.bins = Bins(z, curved)
        centred = model.signal @ self.single_columns
        strength = np.abs(centred[: z.shape[1]])
        strength[curved] = np.hypot(strength[curved], centred[z.shape[1] :])
        #: The covariates, from the strongest marginal association down.
        self.leading = [int(j) for j in np.argsort(-strength, kind="stable")]
        #: The positions, among the curved covariates, of those whose pairs are screened for surfaces and corners.
        self.paired = strongest(strength[curved], _MAX_PAIRED, -1.0)
        self.waves = waves(z[:, curved[self.paired]], 3).reshape(len(z), -1)

    def candidates(self) -> list[Candidate]:
        """Return the shortlist at the model's present fit."""
        self.rounds += 1
        found = self._singles() + self._splines(None)
        found += [each for column in range(self.model.problem.contrasts) for each in self._splines(column)]
        if self.interactions:
            found += self._products() + self._steps() + self._pairs() + self._indexes() + self._fine_splines()
        return found

    def _fine_splines(self) -> list[Candidate]:
        """Propose more detail for each curve that was taken."""
        finer = [FineSpline(term.column) for term in self.terms if isinstance(term, Spline)]
        return [Candidate(term, "fine spline", 2 * len(finer)) for term in finer if term not in self.terms]

    def _singles(self) -> list[Candidate]:
        columns, p = self.single_columns, self.z.shape[1]
        z2 = (self.model.signal @ columns) ** 2 / (self.model.information @ columns**2 + 1e-12)
        z2[[i for i, term in enumerate(self.singles) if term in self.terms]] = 0
        return [Candidate(self.singles[i], "linear", p) for i in strongest(z2[:p], 6, 0.5)] + [
            Candidate(self.singles[p + i], "square", len(self.curved)) for i in strongest(z2[p:], 4, 0.5)
        ]

    def _splines(self, contrast: int | None) -> list[Candidate]:
        """Screen curves in a covariate, alone or as a difference between the cells of a pooled fit."""
        model, scale = self.model, 1.0 if contrast is None else self.z[:, contrast]
        score = np.einsum("pb,pbk->pk", self.bins.sums(model.signal * scale), self.bins.splines)
        information = np.einsum("pb,pbk->pk", self.bins.sums(model.information * scale**2), self.bins.splines**2)
        excess = (score**2 / (information + 1e-12) - 1.5).cumsum(axis=1).max(axis=1, initial=0)
        if contrast is None:
            found = [Candidate(Spline(int(self.curved[i])), "spline", len(excess)) for i in strongest(excess, 3, 1.0)]
        else:
            terms = [Product(Linear((contrast,)), Spline(int(self.curved[i]))) for i in strongest(excess, 1, 4.0)]
            found = [Candidate(term, "spline by cell", len(excess) * model.problem.contrasts) for term in terms]
        return [candidate for candidate in found if candidate.term not in self.terms]

    def _products(self) -> list[Candidate]:
        """Screen products of two covariates, and of a term already taken with a covariate or another term."""
        kept = sorted(self.leading[:_MAX_FACTORS])
        factors = [self.singles[j] for j in kept] + self.derived
        columns = np.hstack([self.z[:, kept], *(term(self.z) for term in self.derived)])
        squares = columns**2
        z2 = ((columns.T * self.model.signal) @ columns) ** 2 / ((squares.T * self.model.information) @ squares + 1e-12)
        left, right = np.triu_indices(len(factors), 1)
        # Covariates that matter alone are likelier to interact, so their products face fewer rivals.
        active = np.array([term in self.terms for term in factors])
        kind = np.where(right >= len(kept), 3, 0) + active[left] + active[right]
        rivals = np.bincount(kind)[kind] * np.where(kind >= 3, 6.0, 2.0)
        rivals = np.where(kind < 3, np.minimum(rivals, np.sum(kind < 3)), rivals)
        shortlist = strongest(z2[left, right] - 2 * np.log(rivals), 6, -3.0)
        found = [
            Candidate(Product(factors[left[i]], factors[right[i]]), "product" if kind[i] < 3 else "deep", rivals[i])
            for i in shortlist
        ]
        return [candidate for candidate in found if candidate.term not in self.terms]

    def _steps(self) -> list[Candidate]:
        """Screen jumps in a covariate, alone and times a term that already jumps or interacts."""
        if not self.bins.usable.any():
            return []
        parents: list[Term] = []
        for term in self.derived:
            parents += [term.left, term.right] if isinstance(term, Product) else [term] * isinstance(term, Step)
        parents = list(dict.fromkeys(parents + [self.singles[j] for j in self.leading[:2]]))[:5]
        scales = np.hstack([np.ones((len(self.z), 1)), *(parent(self.z) for parent in parents)])
        score = self.bins.sums(scales * self.model.signal[:, None])
        mass = self.bins.sums(scales**2 * self.model.information[:, None])
        total = mass.sum(axis=1, keepdims=True) + 1e-12
        x = self.bins.centres[:, :, None] - (mass * self.bins.centres[:, :, None]).sum(axis=1, keepdims=True) / total
        spread = (mass * x**2).sum(axis=1, keepdims=True) + 1e-12
        below, lever = mass.cumsum(axis=1), (mass * x).cumsum(axis=1)
        # The part of each step that a straight line in the same covariate cannot imitate.
        rest = score.cumsum(axis=1) - below * score.sum(axis=1, keepdims=True) / total
        rest -= lever * (score * x).sum(axis=1, keepdims=True) / spread
        information = np.maximum(below - below**2 / total - lever**2 / spread, 1e-4 * total)
        z2 = ((rest**2 / information)[:, :-1] * self.bins.usable[:, :, None]).max(axis=1)
        found = [self.bins.step(self.model, i, None, scales[:, 0], 1) for i in strongest(z2[:, 0], 3, 3.0)]
        for flat in strongest(z2[:, 1:].ravel(), 1, 8.0):
            i, k = divmod(flat, len(parents))
            found.append(self.bins.step(self.model, i, parents[k], scales[:, k + 1], 2 * len(parents)))
        return found

    def _indexes(self) -> list[Candidate]:
        """Screen curves in the fitted sum of the strongest linear terms."""
        model, slopes = self.model, np.zeros(self.z.shape[1])
        for number, term in enumerate(self.terms, start=1):
            if isinstance(term, Linear) and len(term.columns) == 1:
                slopes[term.columns] = model.coef[model.term == number].item()
        order, found, excess = np.array(strongest(np.abs(slopes), _MAX_PAIRED, 0.0)), [], []
        for size in range(2, len(order) + 1):
            values = self.z[:, order[:size]] @ slopes[order[:size]]
            spread = values.std() + 1e-12
            basis = spline_basis_at(values / spread)[:, :3]
            excess.append(((model.signal @ basis) ** 2 / (model.information @ basis**2 + 1e-12) - 1.5).cumsum().max())
            found.append(Candidate(Index(order[:size], slopes[order[:size]] / spread), "index", 1))
        return [found[i] for i in strongest(np.array(excess), 2, 1.0)]

    def _pairs(self) -> list[Candidate]:
        """Screen pairs of covariates for an interaction of any smooth shape, or in one corner."""
        p, model = len(self.paired), self.model
        if p < 2:
            return []
        z2 = ((self.waves.T * model.signal) @ self.waves) ** 2 / model.information.sum()
        left, right = np.triu_indices(p, 1)
        weight = 2 / np.add.outer([1, 2, 3], [1, 2, 3])
        excess = np.einsum("akbm,km->ab", z2.reshape(p, 3, p, 3) - 1, weight)[left, right]
        rivals, found = len(self.curved) * (len(self.curved) - 1) / 2, []
        pairs = [(self.paired[left[k]], self.paired[right[k]]) for k in strongest(excess, 2, 2 + np.log(rivals))]
        for i, j in pairs:
            surface = Surface(int(self.curved[i]), int(self.curved[j]))
            found += [Candidate(surface, "surface", rivals)] * (surface not in self.terms)
        # A corner can stand in for two main effects, so it waits for them. Then the leading pairs are tried too.
        if self.rounds == 1:
            return found
        leading = list(combinations(self.paired[:3], 2)) if self.rounds == 2 else []
        for i, j in dict.fromkeys(pairs + leading):
            found += self.bins.corner(model, i, j, 2 * rivals)
        return found
