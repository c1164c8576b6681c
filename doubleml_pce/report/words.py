"""What a report calls the variables, their values and the strata."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import StratumLabel
from doubleml_pce.designs.continuous.residuals import FALLS, RISES, STAYS
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS, name_pairs, name_unions

USUAL_NAMES = ("compliers", "never-takers", "always-takers", "defiers")
#: The level of S under control and under treatment. None stands for any.
Levels = tuple[int | None, int | None]


def quoted(text: object) -> str:
    """Put quotation marks around a name, so that a sentence is English whatever the name is."""
    return f"“{text}”"


def listed(words: list[str], conjunction: str = "and") -> str:
    """Join words as in prose."""
    if len(words) < 2:
        return "".join(words)
    if any(", " in word for word in words):
        return f"{'; '.join(words[:-1])}; {conjunction} {words[-1]}"
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def capitalised(text: str) -> str:
    """Begin a sentence, and leave the other letters as they are."""
    return text[:1].upper() + text[1:]


class Words:
    """The user's labels, and the column names where there are none.

    A key of ``labels`` is a column, a pair (column, value), or a stratum.
    """

    def __init__(self, fit: Fit, labels: Mapping[Any, str] | None) -> None:
        self._fit = fit
        self._names = fit.sample.names
        levels = [self._names.level(s) for s in range(self._names.n_levels)]
        self._levels_of: dict[str, Levels] = {**name_pairs(levels), **name_unions(levels)}
        self.labels = self._checked(labels)
        #: The outcome, the treatment and the intermediate variable, as they stand in a sentence.
        self.y = self.variable(self._names.y)
        self.z = self.variable(self._names.z)
        self.s = self.variable(self._names.s)

    def _checked(self, labels: Mapping[Any, str] | None) -> dict[Any, str]:
        if labels is None:
            return {}
        if not isinstance(labels, Mapping):
            raise TypeError(f"labels must be a dict such as {{{self._names.y!r}: 'wages'}}, but is {labels!r}.")
        for key, label in labels.items():
            self._require_known(key)
            if not isinstance(label, str):
                raise TypeError(
                    f"The label of {key!r} must be text, but is {label!r}. To name a value of a column, use a pair as "
                    f"the key: {{({self._names.z!r}, {self._names.arm(1)!r}): 'treated'}}."
                )
        return dict(labels)

    def _require_known(self, key: Hashable) -> None:
        names = self._names
        columns = list(self._fit.sample.table.columns)
        known = [*columns, *self._levels_of, COMPLIERS, DEFIERS, RISES, STAYS, FALLS]
        if key in known:
            return
        if not (isinstance(key, tuple) and len(key) == 2 and key[0] in columns):
            raise RefusalError(
                f"labels has the key {key!r}, which is not a column, a stratum or a pair (column, value). "
                f"{suggestion(key[0] if isinstance(key, tuple) and key else key, known)}"
            )
        column, value = key
        values = {
            names.z: [names.arm(z) for z in range(names.n_arms)],
            names.s: [names.level(s) for s in range(names.n_levels)],
        }
        if column in values and value not in values[column]:
            raise RefusalError(f"labels names the value {value!r} of {column!r}. {suggestion(value, values[column])}")

    # Variables and values.

    def name(self, *key: Hashable) -> str:
        """Name a column, or given a column and a value that value, as in a table or a figure."""
        return self.labels.get(key if len(key) == 2 else key[0], str(key[-1]))

    def variable(self, column: Hashable) -> str:
        """Name a column in a sentence."""
        return self.labels.get(column, quoted(column))

    def _value(self, column: Hashable, value: Any) -> str:
        is_text = (column, value) in self.labels or isinstance(value, str)
        return quoted(self.name(column, value)) if is_text else str(value)

    def arm(self, z: int) -> str:
        """Name a value of the treatment in a sentence."""
        return self._value(self._names.z, self._names.arm(z))

    def level(self, s: int) -> str:
        """Name a value of S in a sentence."""
        return self._value(self._names.s, self._names.level(s))

    def labelled_fit(self) -> Fit:
        """Return the fit with the labels as its names, for figures. Its results keep their indexes."""
        if not self.labels:
            return self._fit
        names = self._names
        labelled = replace(
            names,
            y=self.name(names.y),
            z=self.name(names.z),
            s=self.name(names.s),
            arms=tuple(self.name(names.z, names.arm(z)) for z in range(names.n_arms)),
            s_levels=tuple(self.name(names.s, names.level(s)) for s in range(names.n_levels)),
        )
        return replace(self._fit, sample=replace(self._fit.sample, names=labelled))

    # Strata.

    def stratum(self, label: StratumLabel) -> str:
        """Name a stratum, or a pair (comparison, stratum)."""
        if isinstance(label, tuple):
            comparison, stratum = label
            arm = self.name(self._names.z, comparison)
            if not isinstance(comparison, str) and (self._names.z, comparison) not in self.labels:
                arm = f"arm {arm}"
            return f"{arm}, {self.stratum(stratum)}"
        if label in self.labels:
            return self.labels[label]
        s = self.name(self._names.s)
        if label in (RISES, STAYS, FALLS):
            return f"{s} {label}"
        if "->" not in label:
            return label.replace("_", "-")
        before, after = (
            None if level is None else self.name(self._names.s, self._names.level(level))
            for level in self._levels_of[label]
        )
        if before is None:
            return "everyone" if after is None else f"{s} = {after} if treated"
        return f"{s} = {before} if untreated" if after is None else f"{s}: {before} → {after}"

    def group(self, stratum: str) -> str:
        """Name the people of a stratum in a sentence."""
        name = self.stratum(stratum)
        return f"the {name}" if name in USUAL_NAMES else f"the group {quoted(name)}"

    def who(self, stratum: str) -> str:
        """Say who is in a stratum."""
        design = self._fit.design
        if design.margin is not None:
            return self._who_changes(stratum, design.margin)
        if design.ordered and stratum in (COMPLIERS, DEFIERS):
            direction = "higher" if stratum == COMPLIERS else "lower"
            return f"people for whom {self.s} would be {direction} under treatment than under control"
        before, after = self._levels_of[stratum]
        if before is not None and before == after:
            return f"people for whom {self.s} would be {self.level(before)} under treatment and control alike"
        arms = {"treatment": after, "control": before}
        values = [f"{self.level(level)} under {arm}" for arm, level in arms.items() if level is not None]
        return f"people for whom {self.s} would be {' but '.join(values)}" if values else "all people"

    def _who_changes(self, stratum: str, margin: float) -> str:
        if stratum == STAYS:
            change = f"change {self.s} by at most {margin:g}" if margin else f"not change {self.s}"
        else:
            change = f"{'raise' if stratum == RISES else 'lower'} {self.s}"
            if margin:
                change += f" by more than {margin:g}"
        return f"people for whom treatment would {change}"
