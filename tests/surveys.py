"""Surveys for the tests, and their replicate weights."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from simulation import draw

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

STRATIFIED = {"survey_strata_col": "stratum", "cluster_cols": "psu"}


def survey(n_strata=15, unit_rows=30, seed=0, **design):
    """Draw two units from each stratum, numbered 1 and 2. The effect varies by stratum."""
    frame = draw(2 * n_strata * unit_rows, seed, **design)
    unit = np.arange(len(frame)) // unit_rows
    frame = frame.assign(stratum=unit // 2, psu=unit % 2 + 1, w=np.random.default_rng(seed).uniform(50, 150, len(unit)))
    return frame if design.get("binary") else frame.assign(y=frame["y"] + frame["z"] * np.cos(frame["stratum"]))


def with_factors(frame, factors, scale):
    """Return the table with replicates that are these factors times the weights, and the arguments that name them."""
    replicates = pd.DataFrame(frame[["w"]].to_numpy() * factors, index=frame.index).add_prefix("r")
    return frame.join(replicates), {"replicate_cols": list(replicates), "replicate_scale": scale}


def half_samples(frame, rho=0.0):
    strata = pd.factorize(frame["stratum"])[0]
    n_replicates = 2 ** int(strata.max() + 1).bit_length()
    signs = hadamard(n_replicates)[strata + 1] * (3 - 2 * frame[["psu"]].to_numpy())
    return with_factors(frame, 1 + (1 - rho) * signs, 1 / (n_replicates * (1 - rho) ** 2))


def jackknife(frame, strata, units):
    """Leave out each unit in turn, and weigh up the rest of its stratum."""
    strata = np.asarray(strata)
    units = pd.factorize(pd.MultiIndex.from_arrays([strata, units]))[0]
    of_units = pd.Series(strata).groupby(units).first()
    sizes = of_units.map(of_units.value_counts()).to_numpy()
    factors = np.where(strata[:, None] == of_units.to_numpy(), sizes / (sizes - 1), 1.0)
    return with_factors(frame, factors * (units[:, None] != np.arange(len(sizes))), (sizes - 1) / sizes)


def data(frame, design, **options):
    return DoubleMLPCEData(frame, "y", "z", "s", **{"x_cols": ["a", "b"], "weights_col": "w"} | design | options)


def fitted(frame, design, n_folds=1, **options):
    return DoubleMLPCE(data(frame, design, **options), *["glm"] * 3, n_folds=n_folds, random_state=0).fit(audit=False)
