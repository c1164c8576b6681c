"""The errors that the package raises on purpose."""

from collections.abc import Hashable, Iterable
from typing import Any


class RefusalError(ValueError):
    """The data, a setting or the design do not allow what was asked. The message says why, and what to do instead.

    Catch it to skip an analysis that a fit does not allow, without hiding other errors.

    Attributes
    ----------
    code : str
        The kind of refusal. A program should read this, since the message may be reworded.
    columns : tuple
        The columns of the table that it concerns, if any.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, RefusalError
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(), "glm", "glm", "glm", n_folds=1).fit()
    >>> try:
    ...     pce.effects("odds_ratio")
    ... except RefusalError as refusal:
    ...     print(refusal.code, refusal.columns)
    outcome_range ('lwage',)
    """

    # Tracebacks and pickles show the public name.
    __module__ = "doubleml_pce"

    def __init__(self, message: str, code: str = "refused", columns: Iterable[Hashable] = ()) -> None:
        super().__init__(message)
        self.code = code
        self.columns = tuple(columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.code, self.columns)


class WrongTypeError(RefusalError, TypeError):
    """An argument is of the wrong type. As in DoubleML and scikit-learn, it can be caught as a ``TypeError`` too."""

    def __init__(self, message: str, code: str = "wrong_type", columns: Iterable[Hashable] = ()) -> None:
        super().__init__(message, code, columns)
