"""Shortlist, by cheap statistics, the terms that a fitted additive model may lack."""

from itertools import combinations

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.bins import Bins
from doubleml_pce.learners.auto.evidence import Candidate, strongest
from doubleml_pce.learners.auto.ridge import GroupRidge
from doubleml_pce.learners.auto.terms import (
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

#: Products are screened among so many leading columns, and all covariates with many values. More would find products
#: of indicators that show little alone, at a time that grows with the square.
_MAX_FACTORS = 60
#: Surfaces, corners and indexes cost more to screen, so only this many leading covariates enter them.
_MAX_PAIRED = 12


class Screen:
    """Proposes single covariates, curves and, if ``interactions``, steps and interactions.

    Each kind is ranked by a score statistic at the present fit. The bars are low, since the search weighs every
    proposal properly: a lower bar only costs time.
    """

    def __init__(self, z: Array, curved: Array, model: GroupRidge, interactions: bool) -> None:
        #: The standardised covariates, and the positions of those that may enter nonlinearly.
        self.z = z
        self.curved = curved
        self.model = model
        self.interactions = interactions
        self.terms: list[Term] = []
        self.rounds = 0
        #: The terms found so far that may be a factor of a later product.
        self.derived: list[Term] = []
        self.singles: list[Term] = [Linear((j,)) for j in range(z.shape[1])] + [Square((int(j),)) for j in curved]
        self.single_columns = np.hstack([z, Square(tuple(curved))(z)])
        self.bins = Bins(z, curved)
        scores = model.signal @ self.single_columns
        strength = np.abs(scores[: z.shape[1]])
        strength[curved] = np.hypot(strength[curved], scores[z.shape[1] :])
        #: The covariates, from the strongest marginal association down.
        self.leading = [int(j) for j in np.argsort(-strength, kind="stable")]
        #: The positions, among the curved covariates, of those whose pairs are screened for surfaces and corners.
        self.paired = strongest(strength[curved], _MAX_PAIRED, least=-1.0)
        self.waves = waves(z[:, curved[self.paired]], 3).reshape(len(z), -1)

    def candidates(self) -> list[Candidate]:
        """Return the shortlist at the model's present fit."""
        self.rounds += 1
        found = self._singles() + self._splines()
        for contrast in range(self.model.problem.contrasts):
            found += self._splines_by_cell(contrast)
        if self.interactions:
            found += self._products() + self._steps() + self._pairs() + self._indexes() + self._fine_splines()
        return found

    def _new(self, candidates: list[Candidate]) -> list[Candidate]:
        return [candidate for candidate in candidates if candidate.term not in self.terms]

    def _fine_splines(self) -> list[Candidate]:
        """Propose more detail for each curve that was taken."""
        finer = [FineSpline(term.column) for term in self.terms if isinstance(term, Spline)]
        return self._new([Candidate(term, "fine spline", 2 * len(finer)) for term in finer])

    def _singles(self) -> list[Candidate]:
        """Screen straight lines and parabolas."""
        columns = self.single_columns
        n_linear = self.z.shape[1]
        z2 = (self.model.signal @ columns) ** 2 / (self.model.information @ columns**2 + 1e-12)
        z2[[i for i, term in enumerate(self.singles) if term in self.terms]] = 0
        found = [Candidate(self.singles[i], "linear", n_linear) for i in strongest(z2[:n_linear], 6, least=0.5)]
        for i in strongest(z2[n_linear:], 4, least=0.5):
            found.append(Candidate(self.singles[n_linear + i], "square", len(self.curved)))
        return found

    def _curvature(self, scale: Array | float) -> Array:
        """Return, for each curved covariate, by how much the statistics of its smoothest splines exceed noise."""
        signal = self.bins.sums(self.model.signal * scale)
        mass = self.bins.sums(self.model.information * scale**2)
        score = np.einsum("pb,pbk->pk", signal, self.bins.splines)
        information = np.einsum("pb,pbk->pk", mass, self.bins.splines**2)
        return (score**2 / (information + 1e-12) - 1.5).cumsum(axis=1).max(axis=1, initial=0)

    def _splines(self) -> list[Candidate]:
        """Screen curves in a covariate."""
        best = strongest(self._curvature(1.0), 3, least=1.0)
        return self._new([Candidate(Spline(int(self.curved[i])), "spline", len(self.curved)) for i in best])

    def _splines_by_cell(self, contrast: int) -> list[Candidate]:
        """Screen curves by which the cells of a shared fit differ."""
        best = strongest(self._curvature(self.z[:, contrast]), 1, least=4.0)
        terms = [Product(Linear((contrast,)), Spline(int(self.curved[i]))) for i in best]
        rivals = len(self.curved) * self.model.problem.contrasts
        return self._new([Candidate(term, "spline by cell", rivals) for term in terms])

    def _products(self) -> list[Candidate]:
        """Screen products of two covariates, and deep ones: of a term already taken with a covariate or a term."""
        kept = sorted({*self.leading[:_MAX_FACTORS], *self.curved.tolist()})
        factors = [self.singles[j] for j in kept] + self.derived
        columns = np.hstack([self.z[:, kept], *(term(self.z) for term in self.derived)])
        squares = columns**2
        z2 = ((columns.T * self.model.signal) @ columns) ** 2 / ((squares.T * self.model.information) @ squares + 1e-12)
        left, right = np.triu_indices(len(factors), 1)
        is_deep = right >= len(kept)

        # Covariates that matter alone are likelier to interact. So a product only competes with those of its depth
        # that have as many factors in the model already: none, one or both.
        in_model = np.array([term in self.terms for term in factors])
        league = np.where(is_deep, 3, 0) + in_model[left] + in_model[right]
        rivals = np.bincount(league)[league] * np.where(is_deep, 6.0, 2.0)
        rivals = np.where(is_deep, rivals, np.minimum(rivals, np.sum(~is_deep)))

        found = []
        for i in strongest(z2[left, right] - 2 * np.log(rivals), 6, least=-3.0):
            product = Product(factors[left[i]], factors[right[i]])
            found.append(Candidate(product, "deep" if is_deep[i] else "product", rivals[i]))
        return self._new(found)

    def _steps(self) -> list[Candidate]:
        """Screen jumps in a covariate, alone and times a term that already jumps or interacts."""
        if not self.bins.usable.any():
            return []
        parents = self._parents_of_steps()
        scales = np.hstack([np.ones((len(self.z), 1)), *(parent(self.z) for parent in parents)])
        z2 = self.bins.step_statistics(self.model, scales)
        found = [self.bins.step(self.model, i, None, scales[:, 0], 1) for i in strongest(z2[:, 0], 3, least=3.0)]
        for flat_position in strongest(z2[:, 1:].ravel(), 1, least=8.0):
            i, k = divmod(flat_position, len(parents))
            found.append(self.bins.step(self.model, i, parents[k], scales[:, k + 1], 2 * len(parents)))
        return found

    def _parents_of_steps(self) -> list[Term]:
        """Return up to five terms that a step may be multiplied by."""
        parents: list[Term] = []
        for term in self.derived:
            if isinstance(term, Product):
                parents += [term.left, term.right]
            elif isinstance(term, Step):
                parents.append(term)
        parents += [self.singles[j] for j in self.leading[:2]]
        return list(dict.fromkeys(parents))[:5]

    def _indexes(self) -> list[Candidate]:
        """Screen curves in the fitted sum of the strongest linear terms."""
        model = self.model
        slopes = np.zeros(self.z.shape[1])
        for number, term in enumerate(self.terms, start=1):
            if isinstance(term, Linear) and len(term.columns) == 1:
                slopes[term.columns] = model.coef[model.term == number].item()
        order = np.array(strongest(np.abs(slopes), _MAX_PAIRED, least=0.0))
        found = []
        excess = []
        for size in range(2, len(order) + 1):
            columns = order[:size]
            values = self.z[:, columns] @ slopes[columns]
            spread = values.std() + 1e-12
            basis = spline_basis_at(values / spread)[:, :3]
            z2 = (model.signal @ basis) ** 2 / (model.information @ basis**2 + 1e-12)
            excess.append((z2 - 1.5).cumsum().max())
            found.append(Candidate(Index(columns, slopes[columns] / spread), "index", 1))
        return [found[i] for i in strongest(np.array(excess), 2, least=1.0)]

    def _pairs(self) -> list[Candidate]:
        """Screen pairs of covariates for an interaction of any smooth shape, or in one corner."""
        model = self.model
        n_paired = len(self.paired)
        if n_paired < 2:
            return []
        z2 = ((self.waves.T * model.signal) @ self.waves) ** 2 / model.information.sum()
        left, right = np.triu_indices(n_paired, 1)
        # Slow waves count for more.
        weight = 2 / np.add.outer([1, 2, 3], [1, 2, 3])
        excess = np.einsum("akbm,km->ab", z2.reshape(n_paired, 3, n_paired, 3) - 1, weight)[left, right]
        rivals = len(self.curved) * (len(self.curved) - 1) / 2
        best = strongest(excess, 2, least=2 + np.log(rivals))
        pairs = [(self.paired[left[k]], self.paired[right[k]]) for k in best]
        surfaces = [Surface(int(self.curved[i]), int(self.curved[j])) for i, j in pairs]
        found = self._new([Candidate(surface, "surface", rivals) for surface in surfaces])

        # A corner can stand in for two main effects, so it waits for them. Then the leading pairs are tried too.
        if self.rounds == 1:
            return found
        if self.rounds == 2:
            pairs += combinations(self.paired[:3], 2)
        for i, j in dict.fromkeys(pairs):
            found += self.bins.corner(model, i, j, 2 * rivals)
        return found
