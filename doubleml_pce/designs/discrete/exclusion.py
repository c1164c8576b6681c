"""The designs in which Z can be an instrument, and how a summary states the exclusion restriction."""

import numpy as np

from doubleml_pce.analyses.base import Trait, refusal_of
from doubleml_pce.data.sample import Names
from doubleml_pce.designs.base import Design
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity


def require_instrument(names: Names, score: PCEScore, survivors_only: bool) -> None:
    """Refuse the exclusion restriction where it does not identify the movers' effect."""
    obstacles = [
        (
            names.s_arm is not None,
            Trait("s_arm", f"with s_arm, where {names.s!r} exists in one arm only", (names.s,)),
            "If it could only be 0 under control, set it to 0 there and fit without s_arm.",
        ),
        (
            survivors_only,
            Trait("truncation", f"under truncation by death, where {names.y!r} counts only for survivors", (names.y,)),
            "Use bounds(), or fit without strata= if the outcome is defined for everyone.",
        ),
        (
            names.n_levels > 2,
            Trait("levels", f"with more than two s_levels of {names.s!r}", (names.s,)),
            "Fit with the default outcome model, and call late() for the effect per level. Or recode S to two levels.",
        ),
        (
            not isinstance(score.strata_model, Monotonicity),
            Trait("strata_model", f"under {score.strata_model!r}"),
            "It needs Monotonicity. Relax one assumption at a time.",
        ),
    ]
    for applies, trait, remedy in obstacles:
        if applies:
            raise refusal_of("ExclusionRestriction", trait, remedy)


def exclusion_lines(design: Design, score: PCEScore) -> list[str]:
    """State the direct effects, if any are assumed."""
    names = design.names
    comparisons = design.comparisons.values()
    stated = []
    for stratum, effect in score.direct_effects.items():
        if any(stratum in comparison.present(score.strata_model) for comparison in comparisons):
            stated.append(f"{'given by row' if np.ndim(effect) else format(effect, 'g')} for {stratum}")
    return [f"Exclusion restriction: the effect of {names.z} on {names.y} is {' and '.join(stated)}"] if stated else []
