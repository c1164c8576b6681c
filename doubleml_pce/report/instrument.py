"""The report's sections on Z as an instrument: the two tests, and the effect under either assumption."""

from collections.abc import Hashable, Iterator
from functools import partial

import pandas as pd

from doubleml_pce.analyses.instrument.departure import implied_departure
from doubleml_pce.analyses.instrument.designs import as_instrument
from doubleml_pce.analyses.instrument.inequalities import SIGNIFICANCE, InequalityTest
from doubleml_pce.analyses.instrument.monotonicity import crossing_label, monotonicity_test
from doubleml_pce.analyses.instrument.sides import MISSING, NOT_MISSING, Side, written
from doubleml_pce.analyses.instrument.strength import weak_strata
from doubleml_pce.analyses.instrument.validity import DEFAULT_BINS, instrument_test
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import with_outcome_models
from doubleml_pce.analyses.sensitivity.assumptions import under
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.symptoms import INADMISSIBLE
from doubleml_pce.core.text import count
from doubleml_pce.core.types import StratumLabel
from doubleml_pce.report.blocks import Part, Table, Threat, Verdict, estimates_table, p_value, percent
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import Topic
from doubleml_pce.report.words import Words
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import COMPARISON
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.outcomes import OutcomeModel, PrincipalIgnorability

_IGNORABILITY = "principal ignorability"
_EXCLUSION = "the exclusion restriction"
#: The table of the test of monotonicity has so many groups for each treatment.
_MOST_GROUPS = 5


def _label(subject: Subject, comparison: Hashable, stratum: str) -> StratumLabel:
    """Return a stratum's label in the report's results."""
    return (comparison, stratum) if len(subject.fit.comparisons) > 1 else stratum


def _stated(p: float) -> str:
    return f"p = {p_value(p)}".replace("= <", "<")


# The effect under either assumption.


def reported_movers(fit: Fit) -> list[str]:
    """Return the stratum of a comparison whose S treatment changes, if its effect is reported."""
    return [stratum for stratum in fit.score.strata_model.movers(fit.layout) if stratum in fit.strata]


def _both_assumptions(subject: Subject) -> Iterator[Part]:
    """The movers' effect under principal ignorability and under the exclusion restriction."""
    words = subject.words
    own = subject.fit.score.outcome_model
    restriction = own if isinstance(own, ExclusionRestriction) else ExclusionRestriction()
    models = {_IGNORABILITY: PrincipalIgnorability(), _EXCLUSION: restriction}
    other = _IGNORABILITY if own is restriction else _EXCLUSION
    yield (
        f"Nobody can be picked out as someone for whom treatment changes {words.s}, so their effect rests on one of "
        "two assumptions. Principal ignorability says that their outcomes are like those of the others in their arm "
        f"who match them in {words.s} and the covariates. The exclusion restriction, which instrumental variables rely "
        f"on, says that treatment does nothing for those in whom it does not change {words.s}."
    )
    if restriction.unshifted() is not restriction or len(restriction.direct_effects) < 2:
        yield f"Here the restriction is that of the fit, {restriction!r}."

    rows: dict[tuple[str, str], dict[Hashable, object]] = {}
    departures = {}
    has_weak_instrument = False
    for comparison, fit in subject.fit.comparisons.items():
        for stratum in reported_movers(fit):
            label = _label(subject, comparison, stratum)
            fit, _ = with_outcome_models(fit, fit.present)
            found = {name: _effect_under(fit, model, stratum) for name, model in models.items()}
            rows |= {(subject.stratum_names[label], name): _cells(effect) for name, effect in found.items()}
            if label in subject.findings:
                yield Threat(label, _under_other(subject, other, found[other]))
            if weak_strata(as_instrument(fit)):
                has_weak_instrument = True
            elif found[_EXCLUSION] is not None and fit.design.unmoved(fit):
                departures[comparison] = estimates_table(implied_departure(fit), "estimate")
    index = pd.MultiIndex.from_tuples(list(rows), names=["effect for", "if we assume"])
    yield Table.of(pd.DataFrame(list(rows.values()), index=index))
    if has_weak_instrument:
        yield (
            f"Treatment does not clearly change {words.s}, so it is a weak instrument. The interval then spans all "
            "effects that Anderson and Rubin's test does not reject, and may be unbounded."
        )
    if departures:
        yield (
            "If treatment does nothing for the others, principal ignorability must fail by the amounts below. delta1 "
            f"is how much higher the mean outcome is under treatment among those whose {words.s} it changes, and "
            "delta0 is the same under control."
        )
        yield Table.of(_by_treatment(subject, departures))


def _effect_under(fit: Fit, model: OutcomeModel, stratum: str) -> Estimates | None:
    """Return a stratum's effect under an outcome model, or None if the data refute that model."""
    try:
        return under(fit, model)[stratum]
    except RefusalError as refusal:
        if refusal.code != INADMISSIBLE.code:
            raise
        return None


def _cells(effect: Estimates | None) -> dict[Hashable, object]:
    if effect is None:
        return {"effect": "refuted by the data"}
    return estimates_table(effect, "effect").iloc[0].to_dict()


def _under_other(subject: Subject, assumption: str, effect: Estimates | None) -> str:
    """Say what becomes of a finding under the assumption that the fit does not make."""
    supposed = {
        _EXCLUSION: f"treatment acts only through {subject.words.s}",
        _IGNORABILITY: "there are no hidden differences between the groups",
    }
    opening = f"The other standard assumption: if we assume instead that {supposed[assumption]} ({assumption}),"
    if effect is None:
        return f"{opening} we get an impossible probability, so the data rule that out."
    low, high = effect.confint().iloc[0]
    if high - low == float("inf"):
        return f"{opening} the data allow an effect of any size."
    amount = subject.amount
    size = f"{amount(effect.coef[0])}{subject.unit}"
    return f"{opening} the effect is {size} (95 % interval {amount(low)} to {amount(high)})."


def _by_treatment(subject: Subject, tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Put the comparisons' tables under each other. A single treatment needs no label."""
    if len(subject.fit.comparisons) == 1:
        [table] = tables.values()
        return table
    return pd.concat(tables, names=[COMPARISON])


# The two tests.


def _by_comparison(subject: Subject, result: InequalityTest | dict) -> dict[Hashable, InequalityTest]:
    return result if isinstance(result, dict) else dict.fromkeys(subject.fit.comparisons, result)


def _overall_p(tests: dict[Hashable, InequalityTest]) -> float:
    """Return one p-value for all treatments, by Bonferroni's rule."""
    return min(len(tests) * min(test.pvalue for test in tests.values()), 1.0)


def _shown(summary: pd.DataFrame, name: str) -> pd.DataFrame:
    table = summary.drop(columns="t").rename(columns={"coef": name})
    return table.assign(**{"adjusted p": table["adjusted p"].map(p_value)})


def _group_name(words: Words, side: Side) -> str:
    """Name a default group in the user's words. A quartile is rounded, since it may be one person's value."""
    name = words.name(side.column)
    if side.relation in (MISSING, NOT_MISSING):
        return f"{name} {side.relation}"
    if side.relation in ("=", "!="):
        return f"{name} {side.relation.replace('!=', '≠')} {words.name(side.column, side.value)}"
    relation = {"<=": "≤", ">=": "≥"}.get(side.relation, side.relation)
    is_small_whole = abs(side.value) < 10_000 and side.value % 1 == 0
    return f"{name} {relation} {written(side.value if is_small_whole else float(f'{side.value:.3g}'))}"


def _monotonicity(subject: Subject) -> Iterator[Part]:
    """The shares of movers by group."""
    words = subject.words
    tests = _by_comparison(subject, subject.ask(monotonicity_test, None, partial(_group_name, words)))
    assumed, contrary = ("raises", "lowers") if subject.fit.score.strata_model.step > 0 else ("lowers", "raises")
    crossing = {crossing_label(subject.fit): "those predicted to react the other way"}
    worst = {
        label: test.summary.sort_values(["adjusted p", "t"]).head(_MOST_GROUPS).rename(index=crossing)
        for label, test in tests.items()
    }
    n_groups = max(len(test.summary) for test in tests.values())
    yield (
        f"The fit assumes that treatment {contrary} {words.s} for nobody. Then in every group of people, the share for "
        f"whom it {assumed} it, less the share for whom it {contrary} it, is at least zero. That was tested in "
        f"{count(n_groups, 'group')}, formed from the covariates. The table shows those that speak most against it."
    )
    yield Table.of(_by_treatment(subject, {label: _shown(table, "net share") for label, table in worst.items()}))
    yield (
        f"A p-value below {SIGNIFICANCE:g} calls for caution. It is adjusted for the number of groups. Passing does "
        "not prove the assumption, since people who react the other way cannot be seen where they are outnumbered."
    )
    p = _overall_p(tests)
    if p < SIGNIFICANCE:
        group = worst[min(tests, key=lambda label: tests[label].pvalue)].index[0]
        finding = f"Treatment seems to move {words.s} the other way in one group: {group} ({_stated(p)})."
        yield Verdict("caution", finding)
    else:
        yield Verdict("passed", f"In no group does treatment clearly move {words.s} the other way.")


def _instrument(subject: Subject) -> Iterator[Part]:
    """The chances that the exclusion restriction implies for the movers."""
    words = subject.words
    tests = _by_comparison(subject, subject.ask(instrument_test, DEFAULT_BINS))
    yield (
        f"If treatment acts on {words.y} only through {words.s}, and moves {words.s} in one direction only, the data "
        f"give the distribution of {words.y} among the people whom it moves. No range of values can then have a "
        "negative chance. This test does not assume principal ignorability."
    )
    tables = {label: _by_stratum(test) for label, test in tests.items()}
    yield Table.of(_by_treatment(subject, tables))
    yield (
        f"A p-value below {SIGNIFICANCE:g} calls for caution. The last column is the part of the stratum whose outcome "
        "treatment must change, with 95 % confidence. Passing does not prove the restriction: a direct effect is "
        f"easily hidden if treatment changes {words.s} for many people."
    )
    p = _overall_p(tests)
    if p >= SIGNIFICANCE:
        yield Verdict("passed", f"The data do not rule out that treatment acts only through {words.s}.")
        return
    finding = f"Treatment seems to act other than through {words.s}, or to move it both ways ({_stated(p)})."
    if not subject.fit.score.direct_effects:
        finding += " The main results allow for the first, but those under the exclusion restriction do not."
    yield Verdict("caution", finding)


def _by_stratum(test: InequalityTest) -> pd.DataFrame:
    """Summarise the test of an instrument without its cuts, which are single people's outcomes."""
    assert test.affected is not None
    by_stratum = test.summary.groupby("stratum", sort=False)
    columns = {
        "ranges tested": by_stratum.size().astype(str),
        "lowest t": by_stratum["t"].min(),
        "adjusted p": by_stratum["adjusted p"].min().map(p_value),
        "affected, at least": test.affected["lower limit"].map(percent),
    }
    return pd.DataFrame(columns)


BOTH_ASSUMPTIONS = Topic("The effect under both assumptions", _both_assumptions)
MONOTONICITY_TEST = Topic("Test of monotonicity", _monotonicity, check="Monotonicity")
INSTRUMENT_TEST = Topic("Test of the instrument", _instrument, check="Instrument")
