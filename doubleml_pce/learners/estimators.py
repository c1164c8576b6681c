"""The built-in learners as scikit-learn estimators."""

from sklearn.utils import check_random_state

from doubleml_pce.learners.auto.additive import train_additive
from doubleml_pce.learners.auto.boosting import correct_by_boosting, train_boosting, train_random_trees
from doubleml_pce.learners.auto.stages import EFFECT_ROLE, MOST_DUMMIES, Purpose, train_auto, train_auto_effect
from doubleml_pce.learners.base import BuiltInLearner, Classifier, Predictor, Problem, Regressor
from doubleml_pce.learners.glm.absorbed import absorbed_column, train_absorbed
from doubleml_pce.learners.glm.regression import train_glm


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

    def __init__(
        self,
        learning_rate: float = 0.1,
        num_leaves: int = 6,
        random_state: int | None = 0,
        purpose: Purpose | None = None,
    ) -> None:
        super().__init__(learning_rate, num_leaves, random_state)
        self.purpose = purpose

    def _train(self, problem: Problem) -> Predictor:
        purpose = self.purpose or Purpose()
        if purpose.role == EFFECT_ROLE:
            return train_auto_effect(problem, self._random_trees)
        return train_auto(problem, purpose, self._boost)

    def _random_trees(self, problem: Problem) -> Predictor:
        return train_random_trees(problem, 2 * self.learning_rate, self.num_leaves, self._seed())

    def _boost(self, problem: Problem, smooth: Predictor) -> Predictor:
        return correct_by_boosting(problem, smooth, self.learning_rate, self.num_leaves, self._seed())


class GLMRegressor(Regressor, _GLM):
    """Least squares without a penalty: ``"glm"`` for a numeric outcome.

    Collinear columns are dropped, and the scale of a column does not matter.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import GLMRegressor
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = GLMRegressor().fit(df[["inc", "age"]], df["nettfa"])
    >>> learner.predict(df[["inc", "age"]]).shape
    (1000,)
    """


class GLMClassifier(Classifier, _GLM):
    """Logistic regression without a penalty: ``"glm"`` for a binary target.

    Under separation the fitted probabilities are 0 or 1 up to rounding.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import GLMClassifier
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = GLMClassifier().fit(df[["inc", "age"]], df["e401k"])
    >>> learner.predict_proba(df[["inc", "age"]]).shape
    (1000, 2)
    """


class GAMRegressor(Regressor, _GAM):
    """Penalised additive splines, smoothed by marginal likelihood: ``"gam"`` for a numeric outcome.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import GAMRegressor
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = GAMRegressor().fit(df[["inc", "age"]], df["nettfa"])
    >>> learner.predict(df[["inc", "age"]]).shape
    (1000,)
    """


class GAMClassifier(Classifier, _GAM):
    """Penalised additive splines for the log odds: ``"gam"`` for a binary target.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import GAMClassifier
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = GAMClassifier().fit(df[["inc", "age"]], df["e401k"])
    >>> learner.predict_proba(df[["inc", "age"]]).shape
    (1000, 2)
    """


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

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import BoostingRegressor
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = BoostingRegressor().fit(df[["inc", "age"]], df["nettfa"])
    >>> learner.predict(df[["inc", "age"]]).shape
    (1000,)
    """


class BoostingClassifier(Classifier, _Boosting):
    """Regularised LightGBM with early stopping: ``"boosting"`` for a binary target.

    Parameters
    ----------
    learning_rate : float
        The weight of each tree.
    num_leaves : int
        The size of each tree.
    random_state : int or None
        Seeds the choice of held-out rows.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import BoostingClassifier
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = BoostingClassifier().fit(df[["inc", "age"]], df["e401k"])
    >>> learner.predict_proba(df[["inc", "age"]]).shape
    (1000, 2)
    """


class AutoRegressor(Regressor, _Auto):
    """Splines, plus steps and interactions where the data show them, then trees: ``"auto"`` for a numeric outcome.

    Of over 150 numeric covariates, those that show no effect alone enter through one ridge regression.

    Parameters
    ----------
    learning_rate : float
        The weight of each tree.
    num_leaves : int
        The size of each tree.
    random_state : int or None
        Seeds the choice of held-out rows.
    purpose : optional
        Which nuisance it is trained for. A model sets this, so that the outcome is shrunk less than a probability.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import AutoRegressor
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = AutoRegressor().fit(df[["inc", "age"]], df["nettfa"])
    >>> learner.predict(df[["inc", "age"]]).shape
    (1000,)
    """


class AutoClassifier(Classifier, _Auto):
    """``"auto"`` for a binary target, built like :class:`AutoRegressor`.

    Parameters
    ----------
    learning_rate : float
        The weight of each tree.
    num_leaves : int
        The size of each tree.
    random_state : int or None
        Seeds the choice of held-out rows.
    purpose : optional
        Which nuisance it is trained for. A model sets this, so that the outcome is shrunk less than a probability.

    Examples
    --------
    >>> from doubleml_pce.datasets import load_401k
    >>> from doubleml_pce.learners import AutoClassifier
    >>> df = load_401k("DataFrame").head(1000)
    >>> learner = AutoClassifier().fit(df[["inc", "age"]], df["e401k"])
    >>> learner.predict_proba(df[["inc", "age"]]).shape
    (1000, 2)
    """


#: The regressor and the classifier behind each name.
BUILT_IN: dict[str, tuple[type[Regressor], type[Classifier]]] = {
    "auto": (AutoRegressor, AutoClassifier),
    "glm": (GLMRegressor, GLMClassifier),
    "gam": (GAMRegressor, GAMClassifier),
    "boosting": (BoostingRegressor, BoostingClassifier),
}
