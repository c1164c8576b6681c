"""The parts of DoubleML's interface that do not apply to this model."""

from typing import Any, NoReturn


class Unavailable:
    """Each member says what to call instead."""

    def tune(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; call :meth:`tune_ml_models`."""
        raise NotImplementedError(
            "tune() is deprecated in DoubleML, and not offered here. Call tune_ml_models() instead."
        )

    @property
    def smpls_inner(self) -> NoReturn:
        """Not available; see ``smpls``."""
        raise NotImplementedError("This model has no inner folds. Use smpls instead.")

    def _unused_hook(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Stand in for the steps of DoubleML's fitting and tuning loops, which this model replaces."""
        raise NotImplementedError("Call fit() or tune_ml_models().")

    _nuisance_est = _nuisance_tuning = _nuisance_tuning_optuna = _sensitivity_element_est = _unused_hook
