"""What to do where a single cluster holds much of an arm, or all of both."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import show
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.units.base import Units

DOMINANT_CLUSTER = Symptom("dominant_cluster", "One or two clusters", quotes_rows=False)


def require_clusters(sample: Sample) -> None:
    """Refuse a comparison of one cluster with another, in which the clusters' effects cannot be told from Z's."""
    names = sample.names
    for name, codes in sample.clusters.items():
        control, *treatments = (np.unique(codes[sample.rows(z)]) for z in range(names.n_arms))
        for z, treated in enumerate(treatments, start=1):
            if len(control) == len(treated) == 1 and control[0] != treated[0]:
                raise RefusalError(
                    f"{names.cell(0)} and {names.cell(z)} each have 1 cluster of {name!r}, so the effect cannot be "
                    "told from the difference between those two clusters. No interval is valid without more of them.",
                    "one_cluster_an_arm",
                    [name, names.z],
                )


def dominance_warnings(index: pd.Index, units: Sequence[Units]) -> list[Note]:
    """Say which estimates rest on too few clusters for cluster sums, and how their errors were found instead."""
    by_block = [block.row_factors is not None for block in units]
    if not any(by_block):
        return []
    dominated = np.repeat(by_block, [block.n_estimates for block in units])
    return [
        DOMINANT_CLUSTER(
            f"a single cluster holds about half or more of an arm for {dominated.sum():,} of the estimates "
            f"({show(index[dominated])}), and its sum says nothing of the error. Its rows were taken as independent. "
            "If it lies in one arm, its random effect cannot be estimated from its own rows, so the variance between "
            "the other clusters was added. These intervals hold for those clusters, not for others like them. For a "
            "cluster-robust one, use more clusters at a time.",
            concerns=index[dominated],
        )
    ]
