"""Studies in which the exclusion restriction holds and principal ignorability does not."""

import numpy as np
import pandas as pd
from scipy.special import expit
from study import Study

from doubleml_pce import ExclusionRestriction, Monotonicity, PCEScore

RESTRICTED = PCEScore(ExclusionRestriction())


class InstrumentStudy(Study):
    """The exact study, in which the lot that decides the stratum also enters the outcome."""

    def __init__(self, *design, direct=0.0):
        self.direct = direct
        super().__init__(*design)

    def outcome(self, t, z, mediator_arm):
        return 1 + t["x"] + t[f"s{z}"] * (1 + t["x"]) + t["u"] // 4 + 2 * t["noise"] + self.direct * min(z, 1)

    def observed(self):
        frame, options = super().observed()
        if "decreasing" in self.design:
            frame["s"] = 1 - frame["s"]
        return frame, options

    def members(self, t, stratum):
        if "decreasing" in self.design:
            mirror = {"defiers": "compliers", "never_takers": "always_takers", "always_takers": "never_takers"}
            stratum = mirror[stratum]
        return super().members(t, stratum)

    def restricted(self, **changes):
        direction = Monotonicity("decreasing" if "decreasing" in self.design else "increasing")
        restriction = ExclusionRestriction(never_takers=self.direct, always_takers=self.direct)
        return self.model(score=PCEScore(direction, restriction), **changes)


def encouraged(n, seed, lift=2.4, direct=0.0, binary=False):
    """Draw a study in which S raises the outcome by 1. ``direct`` is the effect on those who stay at S = 0.

    ``lift`` is what treatment adds to the log odds of S, or a function that gives this for the covariate ``a``.
    """
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    z = rng.binomial(1, expit(0.5 * a))
    rank = rng.random(n)
    s = 1 * (rank < expit(0.4 * b + (lift(a) if callable(lift) else lift) * (z - 0.5)))
    y = 0.5 * a + s + 2 * (rank - 0.5) + direct * z * (1 - s) + rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "z": z, "s": s, "y": 1 * (y > 0.5) if binary else y})
