"""Ratios within groups of rows. Each group is worked on alone, so the cost does not grow with their number."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.influence import Influence, SparseInfluence
from doubleml_pce.results.units.base import Units, ratio
from doubleml_pce.results.units.parts import design_sizes, parts_of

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
        return [cls(rows, *part) for rows, part in zip(members, parts_of(sample, list(members)), strict=True)]

    def units(self, fit: Fit, stratum: str | None = None) -> Units:
        """Return the units of its estimate for a stratum, or for everyone."""
        return fit.unit_finder.of_mean(self.part, stratum)

    def mean(self, values: Array) -> float:
        """Return the weighted mean of its rows' values."""
        return self.part.mean(values[self.rows])

    def ratio(self, units: Units, numerator: Array, denominator: Array) -> tuple[float, Array]:
        """Return a ratio of its means, and what each of its units adds to the error."""
        value, influence = ratio(self.part, numerator[self.rows], denominator[self.rows])
        return value, units.influence(influence) / units.count


class Part(NamedTuple):
    """The members of a stratum in a group, and the units of their estimates."""

    stratum: str
    group: Group
    units: Units


def gathered(fit: Fit, parts: Sequence[Sequence[Part]], errors: Sequence[Sequence[Array]]) -> Influence:
    """Return the influence of estimates, from the part and the units' errors of each, by repetition."""
    n_units = sum(design_sizes(fit.sample))
    if any(part.units.has_rows for part in chain.from_iterable(parts)):
        n_units += len(fit.sample)
    matrices = []
    for of_repetition, by_estimate in zip(parts, errors, strict=True):
        places = [part.group.places[: part.units.count] for part in of_repetition]
        starts = np.cumsum([0, *map(len, places)])
        values = np.concatenate(by_estimate) * n_units
        matrices.append(sparse.csr_array((values, np.concatenate(places), starts), shape=(len(places), n_units)))
    df = np.median([[part.units.df for part in of_repetition] for of_repetition in parts], axis=0)
    influence = SparseInfluence(matrices, fit.plan.seed, df)
    if len({part.group for part in parts[0]}) > _FEW:
        return influence
    return Influence(influence.dense(), fit.plan.seed, df)
