"""Grow an additive model by the shortlisted terms that the data support.

A term is weighed by its Bayes factor, times prior odds that fall with the number of candidates of its kind and
rise with the number already taken.
"""

from collections import Counter

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.evidence import Candidate, variance_inflation, weigh
from doubleml_pce.learners.auto.ridge import GroupRidge, inverse
from doubleml_pce.learners.auto.screen import Screen


class TermSearch(Screen):
    """Adds to its :class:`GroupRidge` the proposals whose odds are better than even."""

    def __init__(self, z: Array, curved: Array, model: GroupRidge, interactions: bool) -> None:
        super().__init__(z, curved, model, interactions)
        self.taken: Counter[str] = Counter()

    def grow(self) -> bool:
        """Add the terms that the data support now, and say whether there were any."""
        size = len(self.terms)
        candidates = self.candidates()
        if candidates:
            self._choose(candidates)
        return len(self.terms) > size

    def _choose(self, candidates: list[Candidate]) -> None:
        """Take the best candidate in turn, each time discounting what it explains of the others."""
        model = self.model
        parts = [candidate.term(self.z) for candidate in candidates]
        columns = np.hstack(parts)
        ends = np.cumsum([part.shape[1] for part in parts])
        spans = {i: slice(end - parts[i].shape[1], end) for i, end in enumerate(ends)}
        weighted = columns * model.information[:, None]
        cross = model.design.T @ weighted
        projection = model.covariance @ cross
        score = model.score @ columns
        information = columns.T @ weighted - cross.T @ projection
        inflation = variance_inflation(model, columns - model.design @ projection, score, np.diag(information))
        inflations = {i: float(inflation[span].mean()) for i, span in spans.items()}
        while spans:
            odds = {}
            variances = {}
            for i, span in spans.items():
                evidence, variances[i] = weigh(score[span], information[span, span], inflations[i])
                odds[i] = evidence - candidates[i].cost + self._log_prior(candidates[i])
            best = max(odds, key=odds.__getitem__)
            if odds[best] < 0:
                return
            span = spans.pop(best)
            variance = variances[best]
            # Candidates with poor odds are not weighed again in this round.
            spans = {i: spans[i] for i in spans if odds[i] > -2}
            model.add(parts[best], variance)
            self.terms.append(candidates[best].term)
            self.taken[candidates[best].kind] += 1
            if candidates[best].kind in ("square", "step", "product"):
                self.derived.append(candidates[best].term)
            gain = information[:, span] @ inverse(information[span, span] + np.eye(span.stop - span.start) / variance)
            score = score - gain @ score[span]
            information = information - gain @ information[span]

    def _log_prior(self, candidate: Candidate) -> float:
        taken = self.taken[candidate.kind]
        return float(np.log((1 + taken) / max(candidate.rivals - taken, 1 + taken)))
