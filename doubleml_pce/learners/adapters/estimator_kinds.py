"""Tell classifiers from regressors, also where scikit-learn's tags do not.

Since scikit-learn 1.6 a class is not tagged if ``BaseEstimator`` comes before its mixin, or if it only sets
``_estimator_type``. Taken for a regressor, such a classifier would have its labels used as means.
"""

from itertools import chain

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.pipeline import Pipeline

from doubleml_pce.learners.adapters.searches import candidates, listed_estimators


def final_estimators(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return the estimators that may make the predictions: a pipeline's last step, or what a search chooses among."""
    if isinstance(estimator, Pipeline):
        return final_estimators(estimator.steps[-1][1])
    if hasattr(estimator, "best_estimator_"):
        return final_estimators(estimator.best_estimator_)
    if listed_estimators(estimator):
        return list(chain.from_iterable(map(final_estimators, candidates(estimator))))
    # A fitted stack has no fit method, so anything but a pipeline's placeholder counts.
    is_placeholder = estimator is None or isinstance(estimator, str)
    return [] if is_placeholder else [estimator]


def is_classifier(estimator: BaseEstimator) -> bool:
    """Say whether an estimator's ``predict`` gives labels. For a search, it is enough that one candidate's does."""
    return any(map(_gives_labels, final_estimators(estimator)))


def _gives_labels(estimator: BaseEstimator) -> bool:
    if kind := _declared_kind(estimator):
        return kind == "classifier"
    if hasattr(estimator, "classes_"):
        return True
    # A wrapper may offer predict_proba whatever it wraps.
    if hasattr(estimator, "__sklearn_tags__") and (wrapped := candidates(estimator)):
        return any(map(is_classifier, wrapped))
    return hasattr(estimator, "predict_proba")


def is_tagged_classifier(estimator: BaseEstimator) -> bool:
    """Say whether scikit-learn's own wrappers and scorers take an estimator for a classifier."""
    return _tagged_kind(estimator) == "classifier"


def _tagged_kind(estimator: BaseEstimator) -> str | None:
    if not hasattr(estimator, "__sklearn_tags__"):
        return None
    try:
        return estimator.__sklearn_tags__().estimator_type
    except AttributeError:
        # It has a mixin, but does not derive from BaseEstimator.
        return None


def _declared_kind(estimator: BaseEstimator) -> str | None:
    if tagged := _tagged_kind(estimator):
        return tagged
    if isinstance(estimator, ClassifierMixin):
        return "classifier"
    if isinstance(estimator, RegressorMixin):
        return "regressor"
    return getattr(estimator, "_estimator_type", None)
