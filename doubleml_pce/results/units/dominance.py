"""The warnings for few clusters, and for estimates in which a single cluster holds much of an arm."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import show
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.units.base import Units

DOMINANT_CLUSTER = Symptom("dominant_cluster", "One or two clusters", quotes_rows=False)
FEW_CLUSTERS = Symptom("few_clusters", "Few clusters", quotes_rows=False)
_FEW_CLUSTERS = 20


def few_cluster_warnings(sample: Sample) -> list[Note]:
    """Warn of each cluster variable that has few clusters."""
    messages = []
    for name, n_clusters in sample.cluster_counts().items():
        if n_clusters < _FEW_CLUSTERS:
            detail = (
                f"{name!r} has {n_clusters} clusters. With fewer than {_FEW_CLUSTERS}, the intervals lean on the "
                "clusters' effects being about normal, and on their degrees of freedom: see the column df."
            )
            messages.append(FEW_CLUSTERS(detail, columns=[name]))
    return messages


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
