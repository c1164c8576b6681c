"""What the ridge regression of a wide table can use of the covariates that the screen dropped.

A narrow table gives every covariate a line, a bend and a mark for its missing values, whatever the evidence. These
are the same three, for thousands of covariates at once and in single precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.terms import SKEWED

#: Maps the covariates to a block of columns, each with mean 0 and variance 1.
Block = Callable[[Array], Array]

#: In new rows, a standardised covariate is clipped at this times the farthest value in training. That keeps a stray
#: value from ruining its row's prediction. Clipping the training rows too would lose the effect of a long tail.
_BEYOND_TRAINING = 1.5
#: A parabola is flat beyond so many standard deviations. A longer reach lets a few rows decide its coefficient.
_REACH_OF_BEND = 4.0
#: A bend is left out if under this part of its variance is not a straight line, as for a covariate with two values.
_LEAST_CURVED = 1e-3


@dataclass(frozen=True, eq=False)
class Standardised(Stored):
    """Many numeric columns on one scale, with 0 for a missing value."""

    columns: Array
    centre: Array
    scale: Array
    reach: Array

    @classmethod
    def of(cls, x: Array, columns: Array) -> "Standardised":
        """Standardise as the given rows call for."""
        centre = np.empty(len(columns))
        scale = np.empty(len(columns))
        farthest = np.empty(len(columns))
        for some in _cached_slices(len(columns)):
            values = x.T[columns[some]]
            missing = np.isnan(values)
            values[missing] = 0
            centre[some] = values.sum(axis=1) / np.maximum(len(x) - missing.sum(axis=1), 1)
            values -= centre[some, None]
            values[missing] = 0
            spread = np.sqrt(np.einsum("cr,cr->c", values, values) / len(x))
            scale[some] = np.where(spread > 0, spread, np.inf)
            farthest[some] = np.abs(values).max(axis=1)
        return cls(columns, centre, scale, _BEYOND_TRAINING * farthest / scale)

    def select(self, marked: Array) -> "Standardised":
        """Return the map for some of the columns."""
        return Standardised(self.columns[marked], self.centre[marked], self.scale[marked], self.reach[marked])

    def __call__(self, x: Array) -> Array:
        """Return the standardised columns."""
        standardised = np.empty((len(self.columns), len(x)), dtype=np.float32)
        for some in _cached_slices(len(self.columns)):
            values = x.T[self.columns[some]]
            values -= self.centre[some, None]
            values /= self.scale[some, None]
            values[np.isnan(values)] = 0
            reach = self.reach[some, None]
            np.clip(values, -reach, reach, out=standardised[some], casting="same_kind")
        return standardised.T


def _cached_slices(n_columns: int) -> list[slice]:
    """Cut columns into slices that stay in the processor's cache."""
    return [slice(start, start + 32) for start in range(0, n_columns, 32)]


@dataclass(frozen=True, eq=False)
class Bends(Stored):
    """A parabola in each covariate, or the logarithm of a very skewed one, less its best straight line."""

    lines: Standardised
    #: For a very skewed covariate, its standardised value at the end that has no tail. For any other it is 0.
    edge: Array
    intercept: Array
    slope: Array
    scale: Array

    @classmethod
    def of(cls, lines: Standardised, z: Array) -> tuple["Bends", Array]:
        """Return the bends of the covariates that can have one, and their values in the training rows ``z``."""
        skew = np.einsum("rc,rc,rc->c", z, z, z) / len(z)
        end_without_tail = np.where(skew > 0, z.min(axis=0), z.max(axis=0))
        edge = np.where(np.abs(skew) > SKEWED, end_without_tail, 0)
        curves = _curves(z, edge)
        intercept = curves.mean(axis=0)
        curves -= intercept
        slope = np.einsum("rc,rc->c", curves, z) / len(z)
        variance = np.einsum("rc,rc->c", curves, curves) / len(z)
        curved_variance = variance - slope**2
        is_curved = curved_variance > _LEAST_CURVED * np.maximum(variance, 1)
        scale = np.sqrt(curved_variance[is_curved])
        bends = cls(lines.select(is_curved), edge[is_curved], intercept[is_curved], slope[is_curved], scale)
        curves -= slope * z
        values = curves if is_curved.all() else curves[:, is_curved]
        values /= scale
        return bends, values

    def __call__(self, x: Array) -> Array:
        """Return the bends."""
        z = self.lines(x)
        bends = _curves(z, self.edge)
        z *= self.slope
        bends -= z
        bends -= self.intercept
        bends /= self.scale
        return bends


def _curves(z: Array, edge: Array) -> Array:
    curves = np.clip(z, -_REACH_OF_BEND, _REACH_OF_BEND)
    curves *= curves
    is_skewed = edge != 0
    # The distance from the edge, as a multiple of the mean's distance.
    distance = np.maximum(1 - z[:, is_skewed] / edge[is_skewed], 0)
    curves[:, is_skewed] = np.log(distance + 0.1)
    return curves


@dataclass(frozen=True, eq=False)
class MissingMarks(Stored):
    """Whether each covariate is missing."""

    columns: Array
    part_missing: Array

    @classmethod
    def of(cls, x: Array, columns: Array) -> "MissingMarks":
        """Mark those of the columns that are missing in some of the rows, but not in all."""
        part_missing = np.isnan(x).mean(axis=0, dtype=np.float32)[columns]
        varies = (part_missing > 0) & (part_missing < 1)
        return cls(columns[varies], part_missing[varies])

    def __call__(self, x: Array) -> Array:
        """Return the standardised marks."""
        spread = np.sqrt(self.part_missing * (1 - self.part_missing))
        return (np.isnan(x[:, self.columns]) - self.part_missing) / spread


@dataclass(frozen=True, eq=False)
class SideBySide(Stored):
    """Several blocks as one."""

    parts: tuple[Block, ...]

    def __call__(self, x: Array) -> Array:
        """Return the columns of all."""
        return np.hstack([part(x) for part in self.parts])


def blocks_of(lines: Standardised, x: Array) -> Iterator[tuple[Block, Array]]:
    """Yield the lines, the bends and the marks of missing values, each with its columns in the training rows."""
    z = lines(x)
    bends, bent = Bends.of(lines, z)
    marks = MissingMarks.of(x, lines.columns)
    yield lines, z
    if len(bends.edge):
        yield bends, bent
    if len(marks.columns):
        yield marks, marks(x)
