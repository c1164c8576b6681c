"""Coverage and width of the intervals in stratified surveys, and what replicate weights add to the time of a fit.

python benchmarks/surveys.py [--designs ...] [--runs 400] [--jobs 2]
python benchmarks/surveys.py time
"""

import sys
from time import process_time

import numpy as np
import pandas as pd
from runner import run_designs, side_by_side
from scipy.linalg import hadamard
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

#: The number of strata, the rows in a unit, the deviation of their logarithm, the learner, and the covariates.
DESIGNS = {
    "15 strata": (15, 40, 0.0, "glm", []),
    "60 strata": (60, 20, 0.0, "glm", []),
    "30 strata, unequal units": (30, 30, 0.7, "glm", []),
    "30 strata, listed as a covariate": (30, 40, 0.0, "glm", ["stratum"]),
    "15 strata, auto": (15, 40, 0.0, "auto", []),
    "60 strata, auto": (60, 10, 0.0, "auto", []),
    "30 strata, unequal units, auto": (30, 20, 0.7, "auto", []),
}
#: What each principal stratum's value of S under treatment and under control adds to its effect.
EFFECTS = np.array([1.5, 0.5, 0.5])
FAY = 0.3
#: The fits that are timed: the learner, whether it is audited, and of how many runs the fastest counts.
TIMED = {"glm, audit=False": ("glm", False, 3), "glm": ("glm", True, 1), "auto": ("auto", True, 1)}


def survey(n_strata, unit_rows, spread, seed):
    """Draw two units from each stratum. The strata are fixed; they and the units differ in level and in effect.

    Return the table, and the true effect in the whole population, in a subgroup of people and in one of strata.
    """
    fixed = np.random.default_rng(n_strata)
    level, gain = fixed.normal(0, [[0.5], [0.7]], (2, n_strata))
    weight = fixed.uniform(1, 3, n_strata)
    rng = np.random.default_rng(seed)
    sizes = np.maximum(np.round(unit_rows * rng.lognormal(-(spread**2) / 2, spread, 2 * n_strata)), 3).astype(int)
    unit = np.repeat(np.arange(2 * n_strata), sizes)
    stratum = unit // 2
    n = len(unit)
    a, b = rng.normal(size=(2, n))
    z = rng.binomial(1, expit(0.4 * a))
    s = 1 * (rng.random(n) < expit(2 * z - 1 + 0.4 * b))
    own_level, own_gain = rng.normal(0, 0.25, (2, 2 * n_strata))[:, unit]
    y = a + 0.5 * b + s + level[stratum] + own_level + z * (0.5 + gain[stratum] + own_gain) + rng.normal(size=n)
    columns = {"a": a, "b": b, "z": z, "s": s, "y": y, "stratum": stratum, "psu": unit % 2 + 1}
    frame = pd.DataFrame(columns).assign(w=weight[stratum] * rng.uniform(0.7, 1.3, n))
    # The people's subgroup is rare in some units, and absent from others.
    frame["minority"] = rng.random(n) < rng.beta(1, 2, 2 * n_strata)[unit]
    in_region = np.arange(n_strata) < n_strata // 2
    frame["region"] = in_region[stratum]
    whole = EFFECTS + np.average(gain, weights=weight)
    return frame, {"all": whole, "minority": whole, "region": EFFECTS + np.average(gain, weights=weight * in_region)}


def half_samples(frame):
    """Return Fay's balanced half samples, and their scale."""
    n_replicates = 2 ** int(frame["stratum"].max() + 1).bit_length()
    signs = hadamard(n_replicates)[frame["stratum"] + 1] * (3 - 2 * frame[["psu"]].to_numpy())
    return frame[["w"]].to_numpy() * (1 + (1 - FAY) * signs), 1 / (n_replicates * (1 - FAY) ** 2)


def jackknife(frame):
    """Return the replicates that each leave out one unit, and their scale."""
    left_out = np.arange(2 * frame["stratum"].nunique())
    in_stratum = frame[["stratum"]].to_numpy() == left_out // 2
    is_left_out = frame[["psu"]].to_numpy() == left_out % 2 + 1
    return frame[["w"]].to_numpy() * np.where(in_stratum, 2.0 * ~is_left_out, 1.0), 1 / 2


def with_replicates(frame, weights, scale):
    replicates = pd.DataFrame(weights).add_prefix("r")
    return frame.join(replicates), {"replicate_cols": list(replicates), "replicate_scale": scale}


def fitted(frame, covariates, learner, seed, **design):
    data = DoubleMLPCEData(frame, "y", "z", "s", ["a", "b", *covariates], weights_col="w", **design)
    return DoubleMLPCE(data, *[learner] * 3, random_state=seed).fit(audit=learner == "auto")


def run(design, seed):
    n_strata, unit_rows, spread, learner, covariates = DESIGNS[design]
    frame, truths = survey(n_strata, unit_rows, spread, seed)
    pce = fitted(frame, covariates, learner, seed, cluster_cols="psu", survey_strata_col="stratum")
    found = {"effects": (pce.effects(), truths["all"])}
    for name in ("minority", "region"):
        found[f"subgroup: {name}"] = (pce.gate(name)[True], truths[name])
    if spread and learner == "glm":
        for name, replicates in {"half samples": half_samples, "jackknife": jackknife}.items():
            table, arguments = with_replicates(frame, *replicates(frame))
            other = fitted(table, covariates, learner, seed, **arguments)
            found[name] = (other.effects(), truths["all"])
            found[f"{name}, subgroup: region"] = (other.gate("region")[True], truths["region"])
    tables = []
    for name, (result, truth) in found.items():
        low, high = result.confint().to_numpy().T
        columns = {"error": result.coef - truth, "width": high - low, "covered": (low <= truth) & (truth <= high)}
        tables.append(pd.DataFrame({"result": name, "row": range(3), **columns}))
    return pd.concat(tables)


def summarise(runs):
    """Compare the median width with that of a normal interval for the estimates' own spread."""
    by_row = runs.groupby("row")
    return {
        "runs": by_row.size().iloc[0],
        "coverage, %": side_by_side(100 * by_row["covered"].mean(), ".1f"),
        "width over need": side_by_side(by_row["width"].median() / (2 * 1.96 * by_row["error"].std()), ".2f"),
    }


def print_times():
    """Time 80 replicates on 200,000 rows: with ratios that are the same throughout a unit, and after calibration."""
    frame, _ = survey(40, 2500, 0.0, seed=0)
    weights, scale = jackknife(frame)
    calibrated = weights * np.random.default_rng(0).uniform(0.98, 1.02, weights.shape)
    designs = {
        "weights alone": (frame, {}),
        "80 replicates": with_replicates(frame, weights, scale),
        "80 calibrated replicates": with_replicates(frame, calibrated, scale),
    }
    lines = []
    for name, (table, arguments) in designs.items():
        start = process_time()
        data = DoubleMLPCEData(table, "y", "z", "s", ["a", "b"], weights_col="w", **arguments)
        line = {"design": name, "reading, s": process_time() - start}
        for label, (learner, audit, repeats) in TIMED.items():
            times = []
            for _ in range(repeats):
                start = process_time()
                DoubleMLPCE(data, *[learner] * 3, random_state=0).fit(audit=audit)
                times.append(process_time() - start)
            line[f"{label}, s"] = min(times)
        lines.append(line)
    print(pd.DataFrame(lines).to_markdown(index=False, floatfmt=".2f"))


if __name__ == "__main__":
    if sys.argv[1:] == ["time"]:
        print_times()
    else:
        run_designs(run, DESIGNS, "build/surveys", __doc__, 400, summarise=summarise)
