"""A small study in any design, with every potential outcome written out. Each row is one equally likely set of lots.

Every cell's distribution is exact, so a fit with "glm" and one fold must give the truth.
"""

from itertools import product

import numpy as np
import pandas as pd
from simulation import model

HORIZON = 6
LANDMARK = 2
#: By x and treatment, how many of nine people are in each pair. From level 1, all go on at one rate.
PAIRS = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
COUNTS = {
    (0, 1): [2, 2, 2, 1, 1, 1],
    (0, 2): [4, 1, 1, 1, 1, 1],
    (1, 1): [1, 2, 1, 2, 1, 2],
    (1, 2): [1, 1, 2, 1, 2, 2],
}
PAIR_OF = {"compliers": (0, 1), "never_takers": (0, 0), "always_takers": (1, 1)}


class Study:
    def __init__(self, *design):
        self.design = design
        self.arms = [0, 1, 2] if "arms" in design else [0, 1]
        #: Times count from here on the user's clock.
        self.start = LANDMARK if "landmark" in design else 0
        self.is_one_sided = "one-sided" in design or "s_arm" in design
        ends_early = (False, True) if self.start else (False,)
        lots = product((0, 1), range(4), range(9), range(3), (0, 1), range(3), range(3), ends_early)
        self.table = t = pd.DataFrame(lots, columns=["x", "z", "u", "m_lot", "noise", "lot1", "lot2", "early"])
        t["z"] = np.minimum(np.array([[0, 0, 1, 2], [0, 1, 1, 2]])[t["x"], t["z"]], self.arms[-1])
        for z in self.arms:
            by_x = np.array([np.repeat(PAIRS, COUNTS[x, z or 1], axis=0)[:, min(z, 1)] for x in (0, 1)])
            levels = by_x[t["x"], t["u"]]
            if self.is_one_sided and z == 0:
                levels = np.zeros_like(levels)
            t[f"s{z}"] = levels if "levels" in design else np.minimum(levels, 1)
            t[f"m{z}"] = 1 * (t["m_lot"] <= (z + t[f"s{z}"] + t["x"]) % 2)
            t[f"y{z}"] = self.outcome(t, z, z)
        t["entry_w"] = (1 + t["x"]) * (1 + t["noise"]) if "weights" in design else 1
        t["w"] = t["entry_w"] * ~t["early"]
        for name in "smy":
            t[name] = np.choose(t["z"], [t[f"{name}{z}"] for z in self.arms])

    @staticmethod
    def outcome(t, z, mediator_arm):
        return 1 + t["x"] + t[f"s{z}"] + z * (1 + t["x"]) + t[f"m{mediator_arm}"] * (1 + min(z, 1)) + 2 * t["noise"]

    def observed(self):
        t, design = self.table, self.design
        frame, options = t[["x", "z", "s", "m", "y"]].astype({"s": float, "y": float}), {"x_cols": ["x"]}
        if "censoring" in design:
            lost = (t["lot1"] <= t["x"]) & (t["y"] > 3.5) & ~t["early"]
            frame = frame.assign(y=frame["y"].mask(lost, 3.5), event=np.where(lost, 0, 1 + t["noise"]))
            options |= {"event_col": "event", "horizon": HORIZON}
        if "truncation" in design:
            frame["y"] = frame["y"].where(t["s"] > 0)
        if "attrition" in design:
            frame["s"] = frame["s"].where(t["lot2"] <= (t["x"] + t["z"]) % 2)
            if "censoring" not in design:
                frame["y"] = frame["y"].where(t["lot1"] <= (t["x"] + t["s"]) % 2)
            if "landmark" not in design and "s_arm" not in design:
                frame["y"] = frame["y"].where(frame["s"].notna())
        if "landmark" in design:
            frame["y"] = (frame["y"] + LANDMARK).mask(t["early"], 1.0)
            frame["s"] = frame["s"].mask(t["early"])
        if "s_arm" in design:
            frame["s"] = frame["s"].mask(t["z"] == 0)
        # The outcomes are a few whole numbers with a gap before 9, and S raises each by 1.
        options["table_accept"] = ["missing_code", "immortal_time"]
        extras = {
            "unions": {"strata": self.unions()},
            "s_arm": {"s_arm": 1},
            "balance_ipw": {"balance_ipw": True},
            "landmark": {"landmark": LANDMARK, "horizon": LANDMARK + HORIZON},
            "attrition": {"attrition": "at_random"},
            "levels": {"s_levels": [0, 1, 2]},
            "pooled": {"strata": ["compliers", "1->1"]},
            "arms": {"arms": self.arms},
            "clusters": {"cluster_cols": "g"},
            "weights": {"weights_col": "w"},
        }
        frame = frame.assign(w=t["entry_w"], g=np.random.default_rng(0).integers(200, size=len(t)))
        return frame, options | {key: value for name in design for key, value in extras.get(name, {}).items()}

    def unions(self):
        if "truncation" in self.design:
            return ["1->*"]
        return ["*->1", "*->*"] if "s_arm" in self.design else ["*->1", "0->*", "*->*"]

    def model(self, **changes):
        frame, options = self.observed()
        return model(frame, **{"ml_c": "glm", "n_folds": 1} | options | changes)

    def comparison(self, z):
        """Return everyone, with the treated arm's columns named as if it were arm 1."""
        t = self.table
        crossed = {"y10": self.outcome(t, z, 0), "y01": self.outcome(t, 0, z)}
        t = t.assign(**{f"{name}1": t[f"{name}{z}"] for name in "smy"}, **crossed)
        return t.assign(**{f"t{arm}": t[f"y{arm}"] for arm in (0, 1)}).assign(
            **{f"y{arm}": np.minimum(t[f"y{arm}"], HORIZON) for arm in (0, 1) if "censoring" in self.design}
        )

    def members(self, t, stratum):
        if stratum == "compliers":
            return t["s1"] > t["s0"]
        levels = stratum.split("->") if "->" in stratum else PAIR_OF[stratum]
        inside = pd.Series(True, index=t.index)
        for arm, level in enumerate(levels):
            if level != "*":
                inside &= t[f"s{arm}"] == int(level)
        return inside

    def truth(self, labels, value):
        """Return ``value(everyone, members)`` for each label of a stratum."""
        labels = [label if isinstance(label, tuple) else (1, label) for label in labels]
        tables = {z: self.comparison(z) for z in self.arms[1:]}
        return np.array([value(tables[z], self.members(tables[z], u)) for z, u in labels], dtype=float)

    def means(self, labels, values):
        """Return each stratum's mean of ``values(everyone)``."""
        return self.truth(labels, lambda t, own: mean(t, values(t), own))


def mean(t, values, rows=None):
    return np.average(values, weights=t["w"] * (1 if rows is None else rows))


def given(t, values, *keys):
    """Return each row's weighted mean of the values among the rows with its keys."""
    groups = [t[key] for key in keys]
    return (values * t["w"]).groupby(groups).transform("sum") / t["w"].groupby(groups).transform("sum")


def effect(t):
    return t["y1"] - t["y0"]
