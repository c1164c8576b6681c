"""The modules in which older pickles look for their classes and functions."""

import sys
from types import ModuleType
from typing import Any

from doubleml_pce._stored import CLASSES, RENAMED
from doubleml_pce.core.migrations.notes import restore_note

#: Format 1 named each class by its module, and format 3 the function that rebuilds a note. Packages are listed too.
_FORMER_MODULES = {
    "": ["_warnings", "analysis", "inference", "nuisance"],
    "analysis.": ["instrument", "projection", "sensitivity"],
    "data.": ["pce_data", "sample"],
    "inference.": ["estimates", "influence", "record"],
    "learners.": ["_additive", "_bins", "_boosting", "_encoding", "_estimators", "_glm", "_terms"],
    "model.": ["pce", "results"],
    "nuisance.": ["design", "plan"],
    "scores.": ["outcomes", "score", "strata"],
}


def restore_former_modules() -> None:
    """Let every stored class be found in each of those modules, whether or not it still exists."""
    for package, modules in _FORMER_MODULES.items():
        for module in modules:
            name = f"doubleml_pce.{package}{module}"
            vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = _stored_by_name


def _stored_by_name(name: str) -> Any:
    known = CLASSES | {"restore_note": restore_note}
    if name not in known:
        raise AttributeError(name)
    return known[RENAMED.get(name, name)]
