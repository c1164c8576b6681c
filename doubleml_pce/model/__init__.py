"""The DoubleML model. Its methods check their arguments and delegate."""

from doubleml_pce.model.pce import DoubleMLPCE

__all__ = ["DoubleMLPCE"]
