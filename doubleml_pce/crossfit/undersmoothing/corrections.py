"""What undersmoothing adds to the predictions of each fold."""

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array, Features, Splits
from doubleml_pce.crossfit.nuisances.shifts import Move, Shifts
from doubleml_pce.data.storage import Covariates, storage_of
from doubleml_pce.learners.base import blocks
from doubleml_pce.learners.kernels.bases import FunctionBasis
from doubleml_pce.learners.kernels.encoding import Table


@dataclass(frozen=True, eq=False)
class Correction(Stored):
    """The shift of one nuisance in one fold, as coefficients of some bases, and how it moves a prediction."""

    coef: dict[FunctionBasis, Array]
    move: Move

    def __call__(self, x: Features, predictions: Array) -> Array:
        """Return a model's predictions for any rows, corrected."""
        table = pd.DataFrame(x)
        shifts = [_shifts([self], table.iloc[rows])[0] for rows in blocks(len(table))]
        return self.move(predictions, np.concatenate(shifts))


#: By key, repetition and fold. A repetition in which a nuisance needs no correction has no coefficients.
Corrections: TypeAlias = dict[str, list[list[Correction]]]


def _shifts(corrections: list[Correction], x: pd.DataFrame) -> Array:
    """Return each correction's shift in some rows. A basis that several have is evaluated once."""
    table = Table(x)
    shifts = np.zeros((len(corrections), len(x)))
    for shift, correction in zip(shifts, corrections, strict=True):
        for basis, coef in correction.coef.items():
            shift += table[basis] @ coef
    return shifts


def _shifts_in_piece(corrections: list[Correction], rows: Array, piece: pd.DataFrame) -> Array:
    by_block = [_shifts(corrections, piece.take(rows[block])) for block in blocks(len(rows))]
    return np.hstack([np.empty((len(corrections), 0)), *by_block])


def shifts_of(corrections: Corrections, x: Covariates, splits: Splits) -> dict[str, Shifts]:
    """Evaluate each fold's corrections at its test rows."""
    values = np.zeros((len(corrections), x.shape[0], len(splits)))
    for rep, folds in enumerate(splits):
        for fold, (_, test) in enumerate(folds):
            of_fold = [by_repetition[rep][fold] for by_repetition in corrections.values()]
            if any(correction.coef for correction in of_fold):
                rows = np.sort(test)
                by_piece = storage_of(x).map_rows(partial(_shifts_in_piece, of_fold), rows, "Undersmoothing")
                values[:, rows, rep] = np.hstack(by_piece)
    return {
        key: Shifts(of_key, tuple(by_fold[0].move for by_fold in by_repetition))
        for of_key, (key, by_repetition) in zip(values, corrections.items(), strict=True)
    }
