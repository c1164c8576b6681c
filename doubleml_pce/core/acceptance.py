"""The model's refusals that rest on a judgement, and the one way to overrule them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import ClassVar

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import suggestion

# Each is the code of a refusal, and of the remark that takes its place once it is accepted.
EXTRAPOLATION = Symptom("extrapolation", quotes_rows=False)
LANDMARK_IMBALANCE = Symptom("landmark_imbalance", quotes_rows=False)
RATIO_MISMATCH = Symptom("sample_ratio_mismatch", quotes_rows=False)
MASS_OF_S = Symptom("point_mass", quotes_rows=False)
WRONG_SHAPE = Symptom("shape_of_s", quotes_rows=False)
TOO_MANY_LEVELS = Symptom("too_many_levels", quotes_rows=False)
_JUDGEMENTS = [EXTRAPOLATION, LANDMARK_IMBALANCE, RATIO_MISMATCH, MASS_OF_S, WRONG_SHAPE, TOO_MANY_LEVELS]

#: A statistical rule refuses only what chance gives less often than this.
FALSE_REFUSALS = 1e-4


@dataclass(frozen=True)
class Acceptance(Stored):
    """The refusals that the user has overruled, and what a message needs to show how to overrule another."""

    codes: tuple[str, ...] = ()
    #: The model's other arguments that differ from their defaults, as code.
    arguments: tuple[str, ...] = ()

    #: The class of the model.
    model: ClassVar[str] = "DoubleMLPCE"

    @classmethod
    def of(cls, accept: object, arguments: Iterable[str]) -> "Acceptance":
        """Check the model's argument ``accept``."""
        codes = [accept] if isinstance(accept, str) else [] if accept is None else accept
        if not isinstance(codes, list | tuple | set) or not all(isinstance(code, str) for code in codes):
            raise WrongTypeError(f'accept must be a list of codes, such as ["extrapolation"], but is {accept!r}.')
        known = [judgement.code for judgement in _JUDGEMENTS]
        for code in codes:
            if code not in known:
                raise RefusalError(
                    f"accept names {code!r}, which is not one of the model's refusals that can be overruled. Those of "
                    f"the table are accepted by DoubleMLPCEData. {suggestion(code, known)}",
                    "bad_argument",
                )
        return cls(tuple(sorted(set(codes))), tuple(arguments))

    def call(self, judgement: Symptom) -> str:
        """Return the code that sets up the same model with one more refusal overruled."""
        codes = ", ".join(f'"{code}"' for code in (*self.codes, judgement.code))
        return f"{self.model}({', '.join(('data', *self.arguments))}, accept=[{codes}])"

    def fitted(self, judgement: Symptom) -> str:
        """Return the code that gives such a model, ready for an analysis."""
        return f"{self.call(judgement)}.fit()"

    def refuse(
        self, judgement: Symptom, finding: str, remedy: str, columns: Iterable[Hashable], private: str = ""
    ) -> Note:
        """Refuse a finding, unless it was accepted: then return it as a remark.

        The sentence ``private`` may quote single rows, so only the refusal has it.
        """
        if judgement.code in self.codes:
            return judgement(f'Accepted as "{judgement.code}": {finding}', columns=columns)
        overruling = f"To overrule this refusal, set up the model as `{self.call(judgement)}`."
        raise RefusalError(" ".join(filter(None, [finding, private, remedy, overruling])), judgement.code, columns)
