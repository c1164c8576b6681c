"""Check the scale that a user asks for, and record it."""

from dataclasses import replace

from doubleml_pce.analyses.effects.scales import _SCALES, require_unit_interval, used_outcome
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.results.estimand import Estimand


def check_scale(scale: str) -> None:
    """Refuse an unknown scale."""
    if not isinstance(scale, str) or scale not in _SCALES:
        raise RefusalError(f"scale must be one of {list(_SCALES)}, but is {scale!r}.", "bad_argument")


def on_scale(estimand: Estimand, scale: str) -> Estimand:
    """Return the record of the same effects on a scale."""
    return replace(estimand.narrowed(_SCALES[scale]), scale=scale)


def scaled_estimand(fit: Fit, scale: str) -> Estimand:
    """Return the record of the fit's effects on a scale, which its outcome must allow."""
    check_scale(scale)
    if scale == "odds_ratio":
        others = "'difference'" if used_outcome(fit).min() < 0 else "'ratio' or 'difference'"
        require_unit_interval(fit, "An odds ratio", f"Use scale={others}.")
    return on_scale(fit.effect(), scale)
