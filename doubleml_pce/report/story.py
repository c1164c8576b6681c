"""The first screen of a report: for each stratum, who they are, how many, and what treatment does for them."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from doubleml_pce.analyses.comparisons import across
from doubleml_pce.core.types import StratumLabel
from doubleml_pce.report.blocks import Figure, Threat, percent
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.words import USUAL_NAMES, capitalised, listed
from doubleml_pce.results.plots.estimates import Points, plot_estimates
from doubleml_pce.results.plots.style import canvas


@dataclass(frozen=True)
class Account:
    """What the first screen says of one stratum."""

    name: str
    people: str
    effect: str
    is_small: bool
    threats: list[str]


@dataclass(frozen=True)
class Story:
    """The opening, an account of each stratum, a closing remark on the other people, and the plot of the effects."""

    opening: str
    accounts: list[Account]
    closing: str
    figure: Figure


def story(subject: Subject, threats: list[Threat]) -> Story:
    """Tell the results in sentences."""
    shares = across(subject.fit, attrgetter("sizes")).summary
    effects = subject.effects.summary
    accounts = []
    for label, (coef, *_, low, high) in zip(subject.strata, effects.to_numpy(), strict=True):
        is_small = label in subject.small
        effect = _assumed(subject, coef) if label in subject.assumed else _effect(subject, coef, low, high)
        name = subject.stratum_names[label]
        # The user's own words keep their case.
        heading = capitalised(name) if name in USUAL_NAMES else name
        people = _people(subject, label, *shares.loc[label, ["coef", "2.5 %", "97.5 %"]])
        against = [threat.text for threat in threats if threat.stratum == label]
        accounts.append(Account(heading, people, effect, is_small, against))
    closing = " ".join(filter(None, (restriction.closing for restriction in subject.restrictions)))
    return Story(_opening(subject), accounts, closing, _figure(subject))


def _opening(subject: Subject) -> str:
    words = subject.words
    names = subject.fit.sample.names
    treatments = listed([words.arm(z) for z in range(1, names.n_arms)])
    if names.n_arms > 2:
        text = f"This report compares each of the treatments {treatments} with the control, {words.arm(0)}. "
    elif words.z_is_a_thing:
        text = f"This report compares people with {words.z} (treatment) and people without (control). "
    else:
        text = f"This report compares {treatments} (treatment) with {words.arm(0)} (control). "
    defining_arms = subject.fit.design.wording().defining_arms
    text += (
        f"It sorts people into groups, called strata, according to {words.s} {defining_arms}. "
        "Nobody is seen in both arms, so the sizes of the groups and their effects rest on assumptions."
    )
    return " ".join(filter(None, [text, *(restriction.opening for restriction in subject.restrictions)]))


def _people(subject: Subject, label: StratumLabel, share: float, low: float, high: float) -> str:
    who = subject.words.who(label[-1] if isinstance(label, tuple) else label)
    if share == low == high == 1:
        return f"These are {who}."
    interval = f"{percent(max(low, 0)).removesuffix(' %')} to {percent(np.clip(high, 0, 1))}"
    if share <= 0:
        return f"These are {who}. The data suggest that there are none: their share is estimated at {percent(share)}."
    size = f"{percent(share)} of everyone (95 % interval {interval})"
    if subject.fit.sample.weights is None:
        n_rows = len(subject.fit.sample)
        size += f", or about {float(f'{share * n_rows:.2g}'):,.0f} of the {n_rows:,}"
    return f"These are {who}. They make up {size}."


def _assumed(subject: Subject, coef: float) -> str:
    effect = f"an effect of {subject.amount(coef)}{subject.unit}" if coef else "no effect"
    return f"The analysis assumes that treatment has {effect} on their {subject.measure}."


def _effect(subject: Subject, coef: float, low: float, high: float) -> str:
    amount = subject.amount
    if np.isinf([low, high]).any():
        return (
            f"They are too few to tell what treatment does to their {subject.measure}. The estimate is "
            f"{amount(coef)}{subject.unit}, but its 95 % interval is unbounded."
        )
    if low > 0 or high < 0:
        nearer, farther = sorted([abs(low), abs(high)])
        change = f"{'raises' if coef > 0 else 'lowers'} their {subject.measure} by {amount(abs(coef))}{subject.unit}"
        return f"Treatment {change} (95 % interval {amount(nearer)} to {amount(farther)})."
    return (
        f"There is no clear effect on their {subject.measure}: the estimate is {amount(coef)}{subject.unit} "
        f"(95 % interval {amount(low)} to {amount(high)})."
    )


def _figure(subject: Subject) -> Figure:
    """Draw the effects in the units of the sentences, narrowly enough to stand beside them."""
    effects = subject.effects
    factor = subject.factor
    is_small = np.array([label in subject.small for label in subject.strata])
    points = Points(factor * effects.coef, factor * effects.confint().to_numpy(), is_small)
    label = f"{subject.fit.title}\n({'percentage points, ' if subject.is_binary else ''}95 % intervals)"
    key_height = 0.5 if is_small.any() else 0
    _, [ax] = canvas(None, width=4.8, height=1.5 + 0.4 * len(effects) + key_height)
    plot = plot_estimates(effects.index, points, label, ax, log=False, effect=True)
    return Figure.of(plot, "The effects with their intervals")
