"""Check the arguments of an interval, and name its ends."""

from doubleml_pce.core.errors import RefusalError, WrongTypeError


def check_level(level: float) -> float:
    """Return a confidence level, after checking it."""
    if not 0 < level < 1:
        raise RefusalError(f"level must lie strictly between 0 and 1, such as 0.95, but is {level}.", "bad_argument")
    return float(level)


def bound_names(level: float = 0.95) -> list[str]:
    """Return DoubleML's column names for the two ends of an interval."""
    return [f"{100 * tail:.1f} %" for tail in ((1 - level) / 2, 1 - (1 - level) / 2)]


def check_joint(joint: object) -> None:
    """Refuse a level that was given in the place of ``joint``."""
    if not isinstance(joint, bool):
        level = joint if isinstance(joint, float) and 0 < joint < 1 else 0.9
        raise WrongTypeError(
            f"joint must be True or False, but is {joint!r}. Give a level by name: confint(level={level})."
        )
