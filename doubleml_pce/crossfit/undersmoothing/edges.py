"""Grow trees on the outcome in each fold, along the covariates that confound it.

A smooth basis rounds off a jump, and each structure knows only its own few covariates. The leaves of trees have sharp
edges, and can join the covariates of several structures.
"""

from collections.abc import Sequence

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.undersmoothing.part import Part
from doubleml_pce.crossfit.undersmoothing.repetition import FamilyCorrection
from doubleml_pce.learners.kernels.bases import GridBasis, LeafBasis, LevelBasis, SmoothBasis, edge_directions
from doubleml_pce.learners.kernels.encoding import Encoding, LevelCodes, LevelScore
from doubleml_pce.learners.kernels.ridge import Block, Signal, solve_ridge
from doubleml_pce.learners.kernels.screen import marginal_evidence, standardised_scores
from doubleml_pce.learners.kernels.search import PROMISING, Search, Structure

#: At most so many further columns, which must be promising, join those of the structures.
_FURTHER_COLUMNS = 3
#: A level's mean is shrunk like one with so many more rows of 0.
_PRIOR_ROWS = 2.0


def within_structure(part: Part, correction: FamilyCorrection, basis: SmoothBasis, variance: float) -> list[LeafBasis]:
    """Return each fold's trees in the columns of one smooth basis."""
    score, information = correction.family.signal(correction.shifts)
    features = part.features(basis)
    link = correction.family.link(correction.shifts)
    fitted = Signal(information * (link - link.mean()), information)
    [coef] = solve_ridge([Block(features, variance)], fitted, np.ones((len(link), 1), dtype=bool))
    # The outcome, less what the fit ascribes to other covariates.
    outcome = Signal(score, information).after(-features.matrix @ coef[:, 0])
    directions = basis.edge_directions
    return [_grown(part, basis.encoding, directions, outcome, rows) for rows in _training_rows(correction)]


def across_structures(
    part: Part, search: Search, correction: FamilyCorrection, weight_scores: Array
) -> list[LeafBasis]:
    """Return each fold's trees in the columns and the codes of all structures that confound, if there are several."""
    encoding = search.encoding
    columns, codes = _ingredients([each for each in search.found if each.is_shared], encoding)
    if not columns:
        return []
    residuals, link, _ = correction.family.target
    whole = residuals.after(link.mean() - link)
    values = part.x[encoding]
    hats = search.curves.at(values).astype(float)
    coef = np.linalg.solve((hats.T * whole.information) @ hats + np.eye(hats.shape[1]), whole.score @ hats)
    interactions = standardised_scores(whole.after(hats @ coef).score)
    # A covariate that the search has missed may still move the outcome, its spread, or its product with the weights.
    signs = [standardised_scores(each) for each in (whole.score, np.abs(interactions), interactions * weight_scores)]
    evidence = marginal_evidence(values[:, : len(encoding.columns)], signs)
    evidence[[column for column in columns if column < len(evidence)]] = 0
    strongest = np.argsort(-evidence, kind="stable")[:_FURTHER_COLUMNS]
    columns += strongest[evidence[strongest] > PROMISING].tolist()
    if len(columns) + len(codes) < 2:
        return []

    outcome = whole.after(hats @ np.where(np.isin(search.curves.owners, columns), 0, coef))
    # The levels' scores come first among the encoded columns, and so move the others along.
    moved = [column + len(codes) for column in columns]
    knots = search.curves.knots
    slanted = [column + len(codes) for column in columns if column < len(knots) and len(knots[column]) > 2]
    directions = edge_directions(encoding.width + len(codes), [*range(len(codes)), *moved], slanted)
    by_fold = []
    for rows in _training_rows(correction):
        scores = [_level_score(each, part.x[each][rows], outcome.take(rows)) for each in codes]
        by_fold.append(_grown(part, encoding.after(scores), directions, outcome, rows))
    return by_fold


def _training_rows(correction: FamilyCorrection) -> Array:
    return correction.training.T & (correction.information > 0)


def _grown(part: Part, encoding: Encoding, directions: Array, outcome: Signal, rows: Array) -> LeafBasis:
    score, information = outcome.take(rows)
    return LeafBasis.grown_on(encoding, directions, part.x[encoding][rows], [score / information], information)


def _ingredients(structures: Sequence[Structure], encoding: Encoding) -> tuple[list[int], list[LevelCodes]]:
    """Return the encoded columns and the codes that some structures use, each once."""
    columns: list[int] = []
    codes: list[LevelCodes] = []
    for basis in (each.basis for each in structures):
        if isinstance(basis, LevelBasis):
            codes += basis.codes
            if basis.encoding is not None:
                columns += encoding.positions_of(basis.encoding, [basis.slope])
        elif isinstance(basis, SmoothBasis):
            columns += encoding.positions_of(basis.encoding, basis.columns_by_size)
        elif isinstance(basis, GridBasis):
            columns += encoding.positions_of(basis.encoding, basis.columns)
    return list(dict.fromkeys(columns)), list({each.position: each for each in codes}.values())


def _level_score(codes: LevelCodes, levels: Array, outcome: Signal) -> LevelScore:
    """Give each level its standardised mean outcome in some rows."""
    totals, information = (np.bincount(levels, each, len(codes)) for each in outcome)
    means = totals / (information + _PRIOR_ROWS * outcome.information.mean())
    return LevelScore(codes, (means - means[levels].mean()) / (means[levels].std() + 1e-300))
