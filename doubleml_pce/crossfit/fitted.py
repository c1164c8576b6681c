"""What cross-fitting returns."""

from dataclasses import dataclass, field
from typing import Any

from doubleml_pce._types import Array
from doubleml_pce._warnings import Note


@dataclass(frozen=True, eq=False)
class FittedNuisances:
    """The out-of-fold predictions and the models of some nuisances, by their keys."""

    #: One column a repetition.
    predictions: dict[str, Array]
    #: By repetition and fold. A model is None if it was not stored, or if a constant was predicted.
    models: dict[str, list[list[Any]]]
    #: The warnings that the caller has to give.
    messages: list[Note]
    #: On a Dask table, the fewest rows that the folds of any of a nuisance's learners were made of.
    trained: dict[str, int]
    #: For lists of learners, the weight and the loss of each (key, candidate), averaged over the repetitions.
    candidates: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
