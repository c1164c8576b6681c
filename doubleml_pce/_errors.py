"""The errors that the package raises on purpose."""


class RefusalError(ValueError):
    """The data, a setting or the design do not allow what was asked. The message says why, and what to do instead.

    Catch it to skip an analysis that a fit does not allow, without hiding other errors.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, RefusalError
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(), "glm", "glm", "glm", n_folds=1).fit()
    >>> try:
    ...     pce.survival([1])
    ... except RefusalError as refusal:
    ...     print(str(refusal).partition(", but")[0])
    Survival, incidence and hazard ratios are for censored times
    """

    # Tracebacks and pickles show the public name.
    __module__ = "doubleml_pce"
