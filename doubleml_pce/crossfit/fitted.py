"""What cross-fitting returns."""

from dataclasses import dataclass, field
from itertools import chain

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce._types import Array
from doubleml_pce._warnings import Note


@dataclass(frozen=True, eq=False)
class FittedNuisances:
    """The out-of-fold predictions and the models of some nuisances, by their keys."""

    #: One column a repetition.
    predictions: dict[str, Array]
    #: By repetition and fold. A model is None if it was not stored, or if a constant was predicted.
    models: dict[str, list[list[BaseEstimator]]]
    #: The warnings that the caller has to give.
    messages: list[Note]
    #: On a Dask table, the fewest rows that the folds of any of a nuisance's learners were made of.
    trained: dict[str, int]
    #: For lists of learners, the weight and the loss of each (key, candidate), averaged over the repetitions.
    candidates: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)

    def followed_by(self, repetitions: list["FittedNuisances"]) -> "FittedNuisances":
        """Add further nuisances, which were fitted for one repetition at a time."""
        predictions = dict(self.predictions)
        models = dict(self.models)
        candidates = dict(self.candidates)
        for key in repetitions[0].predictions:
            predictions[key] = np.hstack([fitted.predictions[key] for fitted in repetitions])
            models[key] = [fitted.models[key][0] for fitted in repetitions]
        for label in repetitions[0].candidates:
            weight, loss = np.mean([fitted.candidates[label] for fitted in repetitions], axis=0)
            candidates[label] = (float(weight), float(loss))
        messages = list(dict.fromkeys(chain(self.messages, *(fitted.messages for fitted in repetitions))))
        return FittedNuisances(predictions, models, messages, self.trained, candidates)
