"""Notes, which formats 1 and 2 stored as text, and format 3 by the name of their symptom."""

import re
from collections.abc import Hashable

from doubleml_pce._stored import Migration, State
from doubleml_pce.core.notes import Note, Symptom

#: The symptoms up to format 3.
_SYMPTOMS = [
    Symptom("identifier", "Identifier among the covariates"),
    Symptom("empty_covariate", "Empty covariate", quotes_rows=False),
    Symptom("copy", "Copy among the covariates", quotes_rows=False),
    Symptom("dates_as_factor", "Dates read as a factor"),
    Symptom("number_as_factor", "Number read as a factor"),
    Symptom("split_levels", "Level spelled in several ways"),
    Symptom("outcome_code", "Code in the outcome"),
    Symptom("thousands", "Thousands read as decimals"),
    Symptom("ignored", "Setting not used", quotes_rows=False),
    Symptom("constant_outcome", "Outcome looks truncated"),
    Symptom("thin_cell", "Nearly empty cell", quotes_rows=False),
    Symptom("unused_outcome", "Outcome not used", quotes_rows=False),
    Symptom("event_codes", "Event codes"),
    Symptom("immortal_time", "Immortal time"),
    Symptom("landmark", "Arms differ at the landmark", quotes_rows=False),
    Symptom("small_denominator", "Small denominator"),
    Symptom("counts", "Weights look like counts"),
    Symptom("rarely_seen", "Rarely seen", quotes_rows=False),
    Symptom("few_clusters", "Few clusters", quotes_rows=False),
    Symptom("dominant_cluster", "One or two clusters", quotes_rows=False),
    Symptom("sites", "Sites not adjusted for", quotes_rows=False),
    Symptom("unseen_levels", "Unseen levels", quotes_rows=False),
    Symptom("no_cross_fitting", "No cross-fitting", quotes_rows=False),
    Symptom("nothing_to_learn", "Nothing to learn from", quotes_rows=False),
    Symptom("overfitted", "Overfitted probabilities", quotes_rows=False),
    Symptom("audit", "Unreliable learner", quotes_rows=False),
    Symptom("audit_failed", "Audit failed"),
    Symptom("leftover", "Leftover confounding", quotes_rows=False),
    Symptom("overlap", "Poor overlap", quotes_rows=False),
    Symptom("inexact_balance", "Inexact balance"),
    Symptom("dominant_row", "One row dominates"),
    Symptom("small_stratum", "Small stratum", quotes_rows=False),
    Symptom("negative_share", "Negative share", quotes_rows=False),
    Symptom("known_assignment", "Nothing to confound", quotes_rows=False),
    Symptom("inadmissible", "Inadmissible value", quotes_rows=False),
    Symptom("failed_draws", "Failed bootstrap draws"),
    Symptom("pooled_columns", "Different columns pooled"),
    Symptom("tuning_direction", "Direction of tuning"),
    Symptom("point_mass", "Point mass"),
    Symptom("high_correlation", "High correlation", quotes_rows=False),
    Symptom("shape_of_s", "Wrong shape of S", quotes_rows=False),
    Symptom("beyond_knots", "Beyond the knots"),
    Symptom("extreme_quantile", "Quantile at the edge of the data"),
    Symptom("failed_section", "Section failed"),
]
_BY_NAME = {symptom.code.upper(): symptom for symptom in _SYMPTOMS}
_BY_HEADING = {symptom.heading: symptom for symptom in _SYMPTOMS}
_REMARK = Symptom("remark")


def restore_note(name: str | None, detail: str, concerns: tuple[Hashable, ...], safe_detail: str) -> Note:
    """Rebuild a note of format 3."""
    symptom = _REMARK if name is None else _BY_NAME[name]
    return symptom(detail, concerns=concerns, safe_detail=safe_detail)


def note_from_text(text: str) -> Note:
    """Turn the text of a warning into a note. That of a small stratum names the strata that it is about."""
    heading, _, detail = text.partition(": ")
    if heading not in _BY_HEADING:
        return _REMARK(text)
    symptom = _BY_HEADING[heading]
    named = re.match(r"the share of (.+?) is ", detail)
    if named and symptom.code in ("small_stratum", "negative_share"):
        return symptom(detail, concerns=named[1].split(", "))
    return symptom(detail)


def texts_as_notes(name: str) -> Migration:
    """Return the migration that turns an attribute's texts into notes."""

    def migrate(state: State) -> None:
        state[name] = tuple(note_from_text(text) for text in state[name])

    return migrate
