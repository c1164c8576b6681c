"""Ratios within groups of rows. Each group is worked on alone, so the cost does not grow with their number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from doubleml_pce._types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.influence import Influence, SparseInfluence
from doubleml_pce.inference.units import Units, ratio

#: Up to so many groups have their influence values written out in full.
_FEW = 200


@dataclass(frozen=True, eq=False)
class Group:
    """Some rows, as a sample with its clusters numbered afresh."""

    rows: Array
    part: Sample
    #: Where its clusters, and then its rows, lie among those of the whole sample.
    places: Array

    @classmethod
    def all_of(cls, sample: Sample, members: Sequence[Array]) -> list["Group"]:
        """Return a group for each array of row positions."""
        starts, groups = np.cumsum([0, *(codes.max() + 1 for codes in sample.clusters.values())]), []
        for rows in members:
            found = {name: np.unique(codes[rows], return_inverse=True) for name, codes in sample.clusters.items()}
            weights = None if sample.weights is None else sample.weights[rows] / sample.weights[rows].mean()
            clusters = {name: codes for name, (_, codes) in found.items()}
            part = replace(sample, z=sample.z[rows], s=sample.s[rows], weights=weights, clusters=clusters)
            places = zip([*(labels for labels, _ in found.values()), rows], starts, strict=True)
            groups.append(cls(rows, part, np.concatenate([own + start for own, start in places])))
        return groups

    def units(self, fit: Fit, stratum: str | None = None) -> Units:
        """Return the units of its estimate for a stratum, or for everyone."""
        return fit.unit_finder.of_mean(self.part, stratum)

    def ratio(self, units: Units, numerator: Array, denominator: Array) -> tuple[float, Array]:
        """Return a ratio of its means, and what each of its units adds to the error."""
        value, influence = ratio(self.part, numerator[self.rows], denominator[self.rows])
        return value, units.influence(influence) / units.count


def gathered(fit: Fit, groups: Sequence[Group], units: Sequence[Units], errors: list[list[Array]]) -> Influence:
    """Return the influence of estimates that each have a group and units, from their errors by repetition."""
    clusters = sum(int(codes.max()) + 1 for codes in fit.sample.clusters.values())
    count = clusters + len(fit.sample) * (not clusters or any(own.row_factors is not None for own in units))
    places = np.concatenate([group.places[: own.count] for group, own in zip(groups, units, strict=True)])
    starts, df = np.cumsum([0, *(own.count for own in units)]), np.array([own.df for own in units], dtype=float)
    matrices = [sparse.csr_array((np.concatenate(own) * count, places, starts), (len(units), count)) for own in errors]
    influence = SparseInfluence(matrices, fit.plan.seed, df)
    return influence if len(set(groups)) > _FEW else Influence(influence.dense(), fit.plan.seed, df)
