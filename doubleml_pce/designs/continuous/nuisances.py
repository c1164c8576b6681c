"""The nuisances of a continuous S: its centre and its spread, and the outcome's mean as a function of it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce.core.types import Array, Features
from doubleml_pce.crossfit.nuisances.base import Nuisance, Predict
from doubleml_pce.crossfit.nuisances.keys import key_of, spread_key
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.continuous.residuals import Surface

_ONLY_PROPENSITY = "with s_continuous, only ml_m can be. Pass the model behind it as a learner."


@dataclass(frozen=True, eq=False)
class CentreOfS(Nuisance):
    """E[T | Z = z, X], where T is the score of S in its arm; see scale.py."""

    role = "ml_r"
    is_probability = False
    is_shared = True
    why_not_external = _ONLY_PROPENSITY

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z)

    def target(self, sample: Sample) -> Array:
        return np.asarray(sample.s_scores)

    def subject(self, sample: Sample) -> str:
        return f"the score of {sample.names.s}"


@dataclass(frozen=True, eq=False, kw_only=True)
class SpreadOfS(CentreOfS):
    """E[|T - m| | Z = z, X], for the held-out centre m. A learner's residuals in its own rows would be too small."""

    #: The arms in which S varies.
    arms: tuple[int, ...]
    #: Once they are fitted, each of those arms' centres, with one column a repetition.
    centres: dict[int, Array] = field(default_factory=dict)

    may_be_constant = True
    is_spread = True

    @property
    def key(self) -> str:
        return spread_key(self.levels[0])

    @property
    def follows(self) -> tuple[str, ...]:
        return tuple(key_of("ml_r", z) for z in self.arms)

    def given(self, predictions: dict[str, Array]) -> Nuisance:
        return replace(self, centres={z: predictions[key_of("ml_r", z)] for z in self.arms})

    def in_repetition(self, rep: int) -> Nuisance:
        return replace(self, centres={z: centres[:, [rep]] for z, centres in self.centres.items()})

    def _deviations(self, sample: Sample) -> Array:
        """Return each row's distance from the centre of its own arm, by repetition."""
        centres = sum((sample.z == z)[:, None] * centres for z, centres in self.centres.items())
        return np.abs(np.asarray(sample.s_scores)[:, None] - centres)

    def target(self, sample: Sample) -> Array:
        return self._deviations(sample)[:, 0]

    def judged(self, sample: Sample, predictions: Array) -> tuple[Array, Array, Array]:
        rows = np.flatnonzero(self.rows(sample))
        targets = self._deviations(sample)[rows]
        # Each repetition has its own target. Its predictions are shifted to have the same errors against the first.
        return rows, targets[:, 0], predictions[rows] - targets + targets[:, :1]

    def subject(self, sample: Sample) -> str:
        return f"the spread of {sample.names.s}"


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeSurface(OutcomeMean):
    """E[Y | Z = z, S, X]. Its learner gets S as a last column, and its predictions have a last axis for a grid of S."""

    grid: tuple[float, ...]

    why_not_external = _ONLY_PROPENSITY

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.grid),)

    def features(self, sample: Sample) -> dict[Hashable, Array | pd.Series]:
        return {sample.names.s: sample.intermediate}

    def predicted(self, predict: Predict, model: BaseEstimator, x: Features) -> Array:
        means = np.empty((len(x), len(self.grid)))
        for position, value in enumerate(self.grid):
            # A learner may change its input in place.
            changed = x.copy()
            if isinstance(changed, pd.DataFrame):
                changed.isetitem(x.shape[1] - 1, np.full(len(x), value))
            else:
                changed[:, -1] = value
            means[:, position] = predict(model, changed)
        return means

    def shown(self, sample: Sample, predictions: Array) -> Array:
        surfaces = (Surface(np.array(self.grid), means) for means in predictions.swapaxes(0, 1))
        return np.column_stack([surface.at_observed(sample.intermediate) for surface in surfaces])

    def judged(self, sample: Sample, predictions: Array) -> tuple[Array, Array, Array]:
        return super().judged(sample, self.shown(sample, predictions))


def law_nuisances(varying_arms: list[int], learner: BaseEstimator) -> list[Nuisance]:
    """Return the centre and the spread of each arm in which S varies."""
    arms = tuple(varying_arms)
    return [*(CentreOfS(z, None, learner) for z in arms), *(SpreadOfS(z, None, learner, arms=arms) for z in arms)]


def outcome_surfaces(sample: Sample, grids: tuple[tuple[float, ...], ...], learner: BaseEstimator) -> list[Nuisance]:
    """Return each arm's model of the outcome. Without covariates it still has S to learn from, if that varies."""
    surfaces: list[Nuisance] = []
    for z, grid in enumerate(grids):
        has_features = sample.x.shape[1] > 0 or len(grid) > 1
        surfaces.append(OutcomeSurface(z, None, learner if has_features else None, grid=grid))
    return surfaces
