"""The record of what a result estimates. Tables, plots and pooling read it, and never the title."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from doubleml_pce._stored import Stored
from doubleml_pce.data.sample import Names

#: The quantity that a table heads with the name of the outcome alone.
EFFECT = "effect"
#: The scale of a value that compares no arms, such as a share or one arm's mean.
LEVEL = "level"
DIFFERENCE = "difference"
_LOG_SCALES = ("ratio", "odds_ratio")


@dataclass(frozen=True)
class Origin(Stored):
    """The data and the assumptions behind some estimates."""

    outcome: str
    rows: int
    clusters: dict[Hashable, int]
    #: The columns and their coding, and the assumptions. Format 2 did not store them.
    names: Names | None = None
    assumptions: str | None = None
    #: The arguments of the design that decide who is in a stratum, by name.
    settings: Mapping[str, Any] = field(default_factory=dict)
    #: A survey's design in words, if there is one.
    survey: str = ""


@dataclass(frozen=True)
class Estimand(Stored):
    """What is estimated, on which scale, among whom, and from what."""

    #: All of that in words, for people.
    title: str
    #: Such as ``"effect"``, ``"share"`` or ``"survival"``.
    quantity: str
    #: Format 1 did not store it.
    origin: Origin | None
    #: ``LEVEL``, ``DIFFERENCE``, ``"ratio"`` or ``"odds_ratio"``. The last two are estimated as logarithms.
    scale: str = DIFFERENCE
    population: str = "sample"
    #: The column whose groups the estimates are for, if any.
    grouped_by: str = ""
    #: Whatever else sets it apart, by the name of the argument. Up to format 3 only the title told.
    settings: Mapping[str, Any] | None = field(default_factory=dict)

    @property
    def is_logged(self) -> bool:
        """Whether the values are logarithms of ratios."""
        return self.scale in _LOG_SCALES

    @property
    def compares_arms(self) -> bool:
        """Whether some value means "no effect", which a plot should mark."""
        return self.scale != LEVEL

    def narrowed(self, words: str, **settings: Any) -> "Estimand":
        """Return the estimand with further settings, and with words that describe them at the end of its title."""
        known = None if self.settings is None else {**self.settings, **settings}
        return replace(self, title=self.title + words, settings=known)

    def among(self, population: str, words: str) -> "Estimand":
        """Return the estimand in another population."""
        return replace(self, title=f"{self.title}, {words}", population=population)

    def contrasted(self) -> "Estimand":
        """Return the estimand of linear combinations."""
        heading = "Contrast on the log scale" if self.is_logged else "Contrast"
        of_parts = self.narrowed("", contrast_of=(self.quantity, self.scale))
        return replace(of_parts, title=f"{heading}: {self.title}", quantity="contrast", scale=DIFFERENCE)
