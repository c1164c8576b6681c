"""What cross-fitting returns."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from sklearn.base import BaseEstimator

from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.shifts import Groundwork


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
    #: What undersmoothing found, if any nuisance was undersmoothed.
    groundwork: Groundwork | None = None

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
        return replace(self, predictions=predictions, models=models, messages=messages, candidates=candidates)

    def has_models(self, keys: Iterable[str]) -> bool:
        """Say whether any model of some nuisances was stored."""
        return any(model is not None for key in keys for by_fold in self.models.get(key, ()) for model in by_fold)

    def only(self, keys: Container[str]) -> "FittedNuisances":
        """Return the predictions and the models of some of the nuisances."""
        return replace(
            self,
            predictions={key: values for key, values in self.predictions.items() if key in keys},
            models={key: models for key, models in self.models.items() if key in keys},
            trained={key: n_rows for key, n_rows in self.trained.items() if key in keys},
        )
