"""Replace a learner's interactions, as far as that predicts clearly better, by a fit on the structures that were found.

A learner that lacks the right shape imitates it, with many products or many small trees. That is noisy, and can be wild
in the tails, where the score divides by small probabilities. No fit of the residuals can undo it, because each fold's
model is wild in its own way.
"""

from collections.abc import Sequence

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.shifts import Blend
from doubleml_pce.crossfit.undersmoothing.corrections import Correction
from doubleml_pce.crossfit.undersmoothing.families import Family
from doubleml_pce.crossfit.undersmoothing.part import Part
from doubleml_pce.crossfit.undersmoothing.repetition import Piece
from doubleml_pce.learners.kernels.bases import CurveBasis
from doubleml_pce.learners.kernels.search import Structure

#: The parts of the learner's interactions that may be replaced.
_WEIGHTS = (0.25, 0.5, 0.75, 1.0)
#: A blend is taken if its loss is lower by so many standard errors.
_CLEARLY_BETTER = 2.0


def blend(
    part: Part, family: Family, rep: int, structures: Sequence[Structure], curves: CurveBasis
) -> dict[str, list[Correction]] | None:
    """Return each member's blend by fold, or None if the learner does about as well."""
    pieces = [Piece(each.basis, each.in_outcome if family.is_outcome else each.in_weights) for each in structures]
    pieces = [piece for piece in pieces if piece.variance]
    if not pieces:
        return None
    hats = part.features(curves)
    # The learner's own effect of each covariate is kept.
    main_effects = {key: _projection(hats.matrix, family.link_of(key)) for key in family.predictions}
    main_links = {key: hats.matrix @ coef for key, coef in main_effects.items()}
    refit = part.correction(family.with_predictions(_blended(family, main_links, 1.0)), rep)
    variance, _ = refit.weigh(curves)
    refit.add(refit.propose([*pieces, Piece(curves, variance)]))
    links = {key: main_links[key] + refit.shifts[key] for key in main_links}

    own_losses = family.losses(family.predictions)
    savings = {weight: own_losses - family.losses(_blended(family, links, weight)) for weight in _WEIGHTS}
    weight = max(savings, key=lambda weight: savings[weight].sum())
    saved = savings[weight] if part.groups is None else np.bincount(part.groups, savings[weight])
    if saved.sum() <= _CLEARLY_BETTER * np.linalg.norm(saved):
        return None
    blends: dict[str, list[Correction]] = {}
    for key, move in family.moves.items():
        blends[key] = []
        for of_fold in refit.by_fold(key):
            coef = of_fold.coef | {curves: of_fold.coef.get(curves, 0) + hats.unrotated(main_effects[key])}
            blends[key].append(Correction({basis: weight * each for basis, each in coef.items()}, Blend(move, weight)))
    return blends


def _projection(columns: Array, values: Array) -> Array:
    exact = columns.astype(float)
    return np.linalg.solve(exact.T @ exact + 1e-3 * np.eye(exact.shape[1]), values @ exact)


def _blended(family: Family, links: dict[str, Array], weight: float) -> dict[str, Array]:
    return {
        key: Blend(move, weight)(family.predictions[key], weight * links[key]) for key, move in family.moves.items()
    }
