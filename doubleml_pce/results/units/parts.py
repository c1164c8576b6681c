"""Some rows as a sample of their own, whose units keep their places among those of the whole sample."""

from dataclasses import replace

import numpy as np

from doubleml_pce.core.limits import require_memory
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.surveys.replicates import Replicates
from doubleml_pce.data.surveys.strata import SurveyStrata

#: About so many numbers are held for each unit of each group: its place, and a few estimates' errors.
_NUMBERS_A_UNIT = 20


def design_sizes(sample: Sample) -> list[int]:
    """Return the number of units in each block that comes before the rows: a cluster variable, or a survey's design."""
    if isinstance(sample.survey, Replicates):
        return [len(sample.survey.names)]
    if isinstance(sample.survey, SurveyStrata):
        return [len(sample.survey.of_units)]
    return [int(codes.max()) + 1 for codes in sample.clusters.values()]


def parts_of(sample: Sample, members: list[Array]) -> list[tuple[Sample, Array]]:
    """Return, for each array of rows, what its units need of the sample, and their places in the whole sample.

    In a survey's strata, the units without any of the rows stay among a part's units.
    """
    *starts, row_start = np.cumsum([0, *design_sizes(sample)])
    survey = sample.survey
    found: list[tuple[Sample, Array]] = []
    n_places = 0
    for rows in members:
        clusters = {}
        present = []
        for name, codes in sample.clusters.items():
            units, clusters[name] = np.unique(codes[rows], return_inverse=True)
            present.append(units)
        own: SurveyStrata | Replicates | None = None
        if isinstance(survey, Replicates):
            own = survey.within(rows)
            present = [np.arange(row_start)]
        elif isinstance(survey, SurveyStrata):
            own, units = survey.around(present[0] if present else rows)
            present = [units]
            n_places += len(units)
            subject = f"The survey's units in the first {len(found) + 1:,} groups"
            require_memory(_NUMBERS_A_UNIT * n_places, subject, "Merge groups, or use cate().")
        places = [units + start for units, start in zip(present, starts, strict=True)]
        weights = None if sample.weights is None else sample.weights[rows] / sample.weights[rows].mean()
        z, s, seen = (values[rows] for values in (sample.z, sample.s, sample.seen))
        part = replace(sample, z=z, s=s, seen=seen, weights=weights, clusters=clusters, survey=own)
        found.append((part, np.concatenate([*places, rows + row_start])))
    return found
