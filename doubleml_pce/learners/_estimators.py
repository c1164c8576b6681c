"""The built-in learners as scikit-learn estimators."""

from sklearn.utils import check_random_state

from doubleml_pce.learners._absorbed import absorbed_column, train_absorbed
from doubleml_pce.learners._additive import train_additive
from doubleml_pce.learners._auto import MOST_DUMMIES, Purpose, train_auto
from doubleml_pce.learners._base import BuiltInLearner, Classifier, Predictor, Problem, Regressor
from doubleml_pce.learners._boosting import correct_by_boosting, train_boosting
from doubleml_pce.learners._glm import train_glm


class _GLM(BuiltInLearner):
    _flexible = False

    def _train(self, problem: Problem) -> Predictor:
        column = absorbed_column(problem)
        return train_glm(problem) if column is None else train_absorbed(problem, column)


class _GAM(BuiltInLearner):
    _most_levels = 100

    def _train(self, problem: Problem) -> Predictor:
        return train_additive(problem, interactions=False, most_levels=self._most_levels)


class _Boosting(BuiltInLearner):
    def __init__(self, learning_rate: float = 0.1, num_leaves: int = 6, random_state: int | None = 0) -> None:
        self.learning_rate = learning_rate
        self.num_leaves = num_leaves
        self.random_state = random_state

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _train(self, problem: Problem) -> Predictor:
        return train_boosting(problem, self.learning_rate, self.num_leaves, self._seed())


class _Auto(_Boosting):
    _most_levels = MOST_DUMMIES
    _purpose = Purpose()

    def _train(self, problem: Problem) -> Predictor:
        return train_auto(problem, self._purpose, self._boost)

    def _boost(self, problem: Problem, smooth: Predictor) -> Predictor:
        return correct_by_boosting(problem, smooth, self.learning_rate, self.num_leaves, self._seed())


class GLMRegressor(Regressor, _GLM):
    """Least squares without a penalty: ``"glm"`` for a numeric outcome.

    Collinear columns are dropped, and the scale of a column does not matter.
    """


class GLMClassifier(Classifier, _GLM):
    """Logistic regression without a penalty: ``"glm"`` for a binary target.

    Under separation the fitted probabilities are 0 or 1 up to rounding.
    """


class GAMRegressor(Regressor, _GAM):
    """Penalised additive splines, smoothed by marginal likelihood: ``"gam"`` for a numeric outcome."""


class GAMClassifier(Classifier, _GAM):
    """Penalised additive splines for the log odds: ``"gam"`` for a binary target."""


class BoostingRegressor(Regressor, _Boosting):
    """Regularised LightGBM with early stopping: ``"boosting"`` for a numeric outcome.

    Parameters
    ----------
    learning_rate : float
        The weight of each tree.
    num_leaves : int
        The size of each tree.
    random_state : int or None
        Seeds the choice of held-out rows.
    """


class BoostingClassifier(Classifier, _Boosting):
    """``"boosting"`` for a binary target, with the parameters of :class:`BoostingRegressor`."""


class AutoRegressor(Regressor, _Auto):
    """Splines, plus steps and interactions where the data show them, then trees: ``"auto"`` for a numeric outcome.

    Of over 150 numeric covariates, those that show no effect alone enter through one ridge regression. The
    parameters are those of :class:`BoostingRegressor`, and govern the trees.
    """


class AutoClassifier(Classifier, _Auto):
    """``"auto"`` for a binary target, built like :class:`AutoRegressor`."""


#: The regressor and the classifier behind each name.
BUILT_IN: dict[str, tuple[type[Regressor], type[Classifier]]] = {
    "auto": (AutoRegressor, AutoClassifier),
    "glm": (GLMRegressor, GLMClassifier),
    "gam": (GAMRegressor, GAMClassifier),
    "boosting": (BoostingRegressor, BoostingClassifier),
}
