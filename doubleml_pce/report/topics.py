"""What a design and its features hand to the report."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from doubleml_pce.analyses.record import Fit
from doubleml_pce.report.blocks import Part
from doubleml_pce.scores.score import PCEScore

if TYPE_CHECKING:
    from doubleml_pce.report.subject import Subject
    from doubleml_pce.report.words import Words


class Topic(NamedTuple):
    """One section of the detail."""

    heading: str
    parts: Callable[["Subject"], Iterator[Part]]
    #: Its name in the list of checks, if it yields a verdict.
    check: str | None = None
    #: What the first screen calls the assumption that it varies, if it does.
    assumption: str | None = None


class Assumed(NamedTuple):
    """One assumption."""

    #: As it stands after "We assumed".
    name: str
    #: In plain words.
    sentence: str
    #: What the first screen calls it, if no section can vary it.
    not_varied: str = ""


class Restriction(NamedTuple):
    """Who is left out, as a sentence for each place that says so."""

    opening: str = ""
    closing: str = ""
    methods: str = ""


class StrataWording:
    """Describes the strata of one kind of S."""

    @property
    def known(self) -> list[str]:
        """Every stratum that a user may give a label to."""
        raise NotImplementedError

    @property
    def defining_arms(self) -> str:
        """The arms whose S defines the strata, as a phrase."""
        return "with and without treatment"

    def name(self, stratum: str, words: "Words") -> str:
        """Name a stratum that has no label."""
        raise NotImplementedError

    def who(self, stratum: str, words: "Words") -> str:
        """Say who is in a stratum."""
        raise NotImplementedError

    def lines(self, score: PCEScore) -> list[str]:
        """Return the lines of the printed summary that say what each stratum means."""
        raise NotImplementedError

    def assumed(self, fit: Fit, words: "Words") -> list[Assumed]:
        """Return what the strata model assumes, for a design that needs one."""
        raise NotImplementedError

    def estimator(self, fit: Fit) -> str:
        """Name the estimator and cite it, in words that can follow "We used"."""
        raise NotImplementedError
