"""Decide along which bases each family of nuisances is corrected, and how weakly they are penalised."""

from collections.abc import Container, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from doubleml_pce.crossfit.nuisances.shared import is_auto
from doubleml_pce.crossfit.nuisances.shifts import Blend
from doubleml_pce.crossfit.undersmoothing.blending import blend
from doubleml_pce.crossfit.undersmoothing.corrections import Correction, Corrections
from doubleml_pce.crossfit.undersmoothing.families import Family
from doubleml_pce.crossfit.undersmoothing.further import Further
from doubleml_pce.crossfit.undersmoothing.part import Part, at_most
from doubleml_pce.crossfit.undersmoothing.repetition import FamilyCorrection, Piece
from doubleml_pce.learners.kernels.bases import LevelBasis
from doubleml_pce.learners.kernels.encoding import LevelCodes, Table
from doubleml_pce.learners.kernels.search import Search, Structure, Target, encoding_for, possible_codes

#: Structure is searched for in at most so many rows and values, but in no fewer rows than the last number.
SEARCH_ROWS = 8_000
_SEARCH_VALUES = 8_000_000
_LEAST_SEARCH_ROWS = 2_000
#: A long table gives so many rows for each level of a code, if it has them.
_ROWS_PER_LEVEL = 40
#: Where the outcome and the weights share a structure, the outcome's prior variance is this many times the likeliest.
_UNDERSMOOTHING = 30.0
#: The same for a difference between the cells' outcomes.
_UNDERSMOOTHING_BY_CELL = 3.0
#: The log odds from which residuals are taken to vary along a basis.
_EVIDENT = 2.0


class Learning:
    """Finds the structures in the first repetition, and cross-fits the corrections of some keys in every one."""

    def __init__(self, part: Part, keys: Container[str]) -> None:
        self.part = part
        self.keys = keys
        self.blended: set[str] = set()
        self.groundwork = part.plan.groundwork
        self.search = self._search()
        self.structures = self.search.run(self.groundwork.structures if self.groundwork else ())
        if self.search.x is part.x:
            part.features_by_basis |= self.search.features
        #: The residuals and the fitted values of the weights in the first repetition, once they are corrected.
        self.weight_scores = np.empty((0, len(part.x)))
        self.weight_links = self.weight_scores

    def _search(self) -> Search:
        part = self.part
        most = np.clip(_SEARCH_VALUES // part.x.frame.shape[1], _LEAST_SEARCH_ROWS, SEARCH_ROWS)
        rows = at_most(int(most), np.arange(len(part.x)), part.plan.seed)
        x = part.x if len(rows) == len(part.x) else Table(part.x.frame.take(rows))
        groups = None if part.groups is None else pd.factorize(part.groups[rows])[0]
        targets = [family.target for family in part.families[0]]
        # A covariate may also act on the outcome in opposite ways in the two arms.
        for family in part.families[0]:
            if family.is_outcome and family.contrasts:
                signal = family.target.signal.times(family.by_row(family.contrasts[0]))
                targets.append(Target(signal, np.zeros(len(part.x)), is_outcome=True))
        searched = [Target(signal.take(rows), link[rows], is_outcome) for signal, link, is_outcome in targets]
        searched = [target for target in searched if target.signal.score.any()]
        folds = np.zeros(len(part.x), dtype=int)
        for fold, (_, test) in enumerate(part.plan.splits[0]):
            folds[test] = fold
        codes = possible_codes(x, part.positions, searched, folds[rows])
        levels = [LevelCodes.of(part.x, position) for position in codes]
        return Search(x, encoding_for(x, part.positions, searched), levels, searched, groups)

    @property
    def rows_needed(self) -> int:
        """How many rows it takes to learn a mean or a slope for each of the levels that were found to matter."""
        bases = (each.basis for each in self.structures if not self._is_declared_factor(each))
        return _ROWS_PER_LEVEL * max((basis.n_levels for basis in bases if isinstance(basis, LevelBasis)), default=0)

    def blends(self) -> Corrections:
        """Return the blends of the keys that have one in some repetition."""
        found: Corrections = {}
        for rep, families in enumerate(self.part.families):
            for family in families:
                keys = [key for key in family.predictions if key in self.keys]
                blends = None
                if keys and self._may_be_blended(family):
                    blends = blend(self.part, family, rep, self.structures, self.search.curves)
                for key in keys:
                    unchanged = [Correction({}, Blend(family.moves[key], 0.0))] * len(self.part.plan.splits[rep])
                    found.setdefault(key, []).append(blends[key] if blends else unchanged)
        found = _needed(found)
        self.blended = set(found)
        return found

    def _may_be_blended(self, family: Family) -> bool:
        """Say whether a blend could gain more than it would lose of what ``"auto"`` has undersmoothed on purpose."""
        if not self.search.screen.width or (self.search.is_partial and family.is_outcome):
            return False
        return not all(map(self._is_declared_factor, self.structures))

    def corrections(self) -> Corrections:
        """Return the corrections of the keys that need one in some repetition."""
        found: Corrections = {}
        for rep in range(len(self.part.plan.splits)):
            for correction in self._in_repetition(rep):
                for key in filter(self.keys.__contains__, correction.shifts):
                    found.setdefault(key, []).append(correction.by_fold(key))
        return _needed(found)

    def _in_repetition(self, rep: int) -> list[FamilyCorrection]:
        corrections = [self.part.correction(family, rep) for family in self.part.families[rep]]
        wanted = [each for each in corrections if any(key in self.keys for key in each.shifts)]
        for correction in wanted:
            if pieces := list(self._pieces(correction)):
                correction.add(correction.propose(pieces))

        weights = [each for each in corrections if not each.family.is_outcome]
        scores = [each.family.signal(each.shifts).score for each in weights]
        links = [each.family.link(each.shifts) for each in weights]
        if self.groundwork is not None:
            scores += list(self.groundwork.weight_scores)
            links += list(self.groundwork.weight_links)
        if rep == 0 and scores:
            self.weight_scores = np.array(scores, dtype=np.float32)
            self.weight_links = np.array(links, dtype=np.float32)
        for correction in wanted:
            if correction.family.is_outcome and scores:
                further = Further(self.part, self.search, correction, self._shared_pieces(correction))
                further.add_confounders(scores, links[0], has_main_effects=self._is_plain_auto(correction.family))
        return wanted

    def _pieces(self, correction: FamilyCorrection) -> Iterator[Piece]:
        """Yield the structures along which a family is corrected, in all its members and by their differences."""
        family = correction.family
        for structure in self.structures:
            if self._is_adjusted_for(structure, family):
                continue
            if family.is_outcome:
                yield _outcome_piece(structure, correction)
            for contrast in family.contrasts if family.is_outcome else [None, *family.contrasts]:
                variance, evidence = correction.weigh(structure.basis, contrast)
                if evidence > _EVIDENT:
                    factor = _UNDERSMOOTHING_BY_CELL if family.is_outcome else 1.0
                    yield Piece(structure.basis, factor * variance, contrast)

    def _shared_pieces(self, correction: FamilyCorrection) -> list[Piece]:
        shared = (each for each in self.structures if each.is_shared)
        return [_outcome_piece(each, correction) for each in shared if not isinstance(each.basis, LevelBasis)]

    def _is_auto(self, family: Family) -> bool:
        return all(self.part.plan.is_learned(member.key) and is_auto(member.learner) for member in family.members)

    def _is_plain_auto(self, family: Family) -> bool:
        """Say whether a family is as ``"auto"`` made it, which undersmooths each covariate's own effect."""
        return self._is_auto(family) and self.blended.isdisjoint(family.predictions)

    def _is_adjusted_for(self, structure: Structure, family: Family) -> bool:
        """Say whether a structure is a factor for which a second fit of the levels would only add noise.

        A blend has shrunk the levels of ``"auto"``. That must be undone only if the weights depend on them too.
        """
        if not self._is_declared_factor(structure):
            return False
        return self._is_plain_auto(family) if structure.in_weights else self._is_auto(family)

    def _is_declared_factor(self, structure: Structure) -> bool:
        """Say whether a structure is a mean for each level of a factor, which ``"auto"`` undersmooths by itself."""
        basis = structure.basis
        if not isinstance(basis, LevelBasis) or basis.encoding is not None:
            return False
        return len(basis.codes) == 1 and basis.codes[0].known.dtype == object


def _outcome_piece(structure: Structure, correction: FamilyCorrection) -> Piece:
    factor = _UNDERSMOOTHING if structure.in_weights else 1.0
    variance = max(factor * structure.in_outcome, structure.in_weights)
    return Piece(structure.basis, min(variance, correction.weak_variance(structure.basis.least_penalty)))


def _needed(found: Corrections) -> Corrections:
    return {key: by_rep for key, by_rep in found.items() if any(each.coef for each in chain(*by_rep))}
