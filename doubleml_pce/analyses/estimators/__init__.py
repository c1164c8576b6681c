"""The paper's parametric estimators, with their bootstrap and sandwich errors."""
