"""What a learner is trained on."""

from typing import NamedTuple

from doubleml_pce.core.types import Array


class TrainingSet(NamedTuple):
    """The records that a learner is trained on: one for each row or, for a hazard, for each row and bin of time."""

    #: The row of the sample behind each record.
    rows: Array
    target: Array
    #: For a hazard, the record's bin, which the learner gets as a last column.
    step: Array | None = None
    #: If a record also stands for the earlier bins in which its row had no event, the first of those bins.
    since: Array | None = None
