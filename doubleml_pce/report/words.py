"""What a report calls the variables, their values and the strata."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import suggestion
from doubleml_pce.core.types import StratumLabel
from doubleml_pce.data.advice import WORDS, word

USUAL_NAMES = ("compliers", "never-takers", "always-takers", "defiers")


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
        self._wording = fit.design.wording()
        self.labels = self._checked(labels)
        #: The outcome, the treatment and the intermediate variable, as they stand in a sentence.
        self.y = self.variable(self._names.y)
        self.z = self.variable(self._names.z)
        self.s = self.variable(self._names.s)

    def _checked(self, labels: Mapping[Any, str] | None) -> dict[Any, str]:
        if labels is None:
            return {}
        if not isinstance(labels, Mapping):
            raise WrongTypeError(f"labels must be a dict such as {{{self._names.y!r}: 'wages'}}, but is {labels!r}.")
        labels = {self._as_read(key): label for key, label in labels.items()}
        for key, label in labels.items():
            self._require_known(key)
            if not isinstance(label, str):
                raise WrongTypeError(
                    f"The label of {key!r} must be text, but is {label!r}. To name a value of a column, use a pair as "
                    f"the key: {{({self._names.z!r}, {self._names.arm(1)!r}): 'treated'}}."
                )
        return labels

    def _as_read(self, key: Hashable) -> Hashable:
        """Return the key of a value such as "yes" as that of the number that it was read as."""
        names = self._names
        listed_values = {names.y: None, names.z: names.arms, names.s: names.s_levels}
        if isinstance(key, tuple) and len(key) == 2 and key[0] in listed_values and not listed_values[key[0]]:
            return key[0], WORDS.get(word(key[1]), key[1])
        return key

    def _require_known(self, key: Hashable) -> None:
        names = self._names
        columns = list(self._fit.sample.table.columns)
        known = [*columns, *self._wording.known]
        if key in known:
            return
        if not (isinstance(key, tuple) and len(key) == 2 and key[0] in columns):
            raise RefusalError(
                f"labels has the key {key!r}, which is not a column, a stratum or a pair (column, value). "
                f"{suggestion(key[0] if isinstance(key, tuple) and key else key, known)}",
                "unknown_label",
            )
        column, value = key
        values = {
            names.z: [names.arm(z) for z in range(names.n_arms)],
            names.s: [names.level(s) for s in range(names.n_levels)],
        }
        if column in values and value not in values[column]:
            raise RefusalError(
                f"labels names the value {value!r} of {column!r}. {suggestion(value, values[column])}",
                "unknown_label",
                [column],
            )

    # Variables and values.

    def name(self, *key: Hashable) -> str:
        """Name a column, or given a column and a value that value, as in a table or a figure."""
        return self.labels.get(key if len(key) == 2 else key[0], str(key[-1]))

    def variable(self, column: Hashable) -> str:
        """Name a column in a sentence."""
        return self.labels.get(column, quoted(column))

    def has_words(self, column: Hashable, value: Any) -> bool:
        """Say whether a value is text or has a label, and so is more than a code."""
        return (column, value) in self.labels or isinstance(value, str)

    @property
    def z_is_a_thing(self) -> bool:
        """Whether the treatment is something that people have or lack: it has a label, and the bare codes 0 and 1."""
        z = self._names.z
        arms = [self._names.arm(arm) for arm in range(self._names.n_arms)]
        return z in self.labels and arms == [0, 1] and not any(self.has_words(z, arm) for arm in arms)

    def _value(self, column: Hashable, value: Any) -> str:
        return quoted(self.name(column, value)) if self.has_words(column, value) else str(value)

    def state(self, column: Hashable, value: Any) -> str:
        """Name a value where its column has not just been named: by its words, or else as "column = code"."""
        written = self._value(column, value)
        return written if self.has_words(column, value) else f"{self.variable(column)} = {written}"

    def arm(self, z: int) -> str:
        """Name an arm in a sentence."""
        return self.state(self._names.z, self._names.arm(z))

    def level(self, s: int) -> str:
        """Name a value of S in a sentence that names S."""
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
        return self.labels[label] if label in self.labels else self._wording.name(label, self)

    def group(self, stratum: str) -> str:
        """Name the people of a stratum in a sentence."""
        name = self.stratum(stratum)
        return f"the {name}" if name in USUAL_NAMES else f"the group {quoted(name)}"

    def who(self, stratum: str) -> str:
        """Say who is in a stratum."""
        return self._wording.who(stratum, self)
