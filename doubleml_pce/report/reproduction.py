"""What someone needs to get the same numbers again."""

import platform
import sys
from importlib.metadata import version

from doubleml_pce._version import __version__
from doubleml_pce.analyses.record import Fit
from doubleml_pce.crossfit.plan import Plan

_PACKAGES = ["doubleml", "scikit-learn", "lightgbm", "numpy", "scipy", "pandas"]


def _versions(plan: Plan) -> list[str]:
    """Name the versions of Python, of the libraries, and of any package that a learner or a part of one comes from."""
    versions = {"Python": platform.python_version(), "doubleml-pce": __version__}
    versions |= {package: version(package) for package in _PACKAGES}
    for learner in plan.all_learners():
        for part in (learner, *learner.get_params(deep=True).values()):
            module = type(part).__module__.partition(".")[0]
            # A library's distribution may have another name than its module, so the module itself is asked.
            found = getattr(sys.modules.get(module), "__version__", None)
            if found and hasattr(part, "fit") and module not in ("doubleml_pce", "sklearn"):
                versions.setdefault(module, str(found))
    return [f"{name} {number}" for name, number in versions.items()]


def reproduction_lines(fit: Fit, learners: list[str]) -> list[str]:
    """List the seed, the settings, the learners and the versions."""
    plan = fit.plan
    seed = "none, so another run draws other folds" if plan.seed is None else plan.seed
    threshold = f"{plan.config.clipping_threshold:g}{'' if plan.has_fixed_threshold else ' or below'}"
    lines = [
        f"Seed (random_state): {seed}",
        f"Folds: {len(plan.splits[0])}; repetitions: {fit.n_rep}",
        f"Probabilities clipped at {threshold}; normalize_ipw={fit.normalize_ipw}; "
        f"balance_ipw={fit.balancer is not None}",
        fit.assumptions,
        *learners,
    ]
    tuned = {key: by_repetition[0][0] for key, by_repetition in plan.params.items() if by_repetition[0]}
    if tuned:
        lines.append(f"Parameters set, in the first fold: {tuned}")
    if plan.external:
        lines.append(f"External predictions: {', '.join(plan.external)}")
    lines.append(f"Versions that made this page: {', '.join(_versions(plan))}")
    return lines
