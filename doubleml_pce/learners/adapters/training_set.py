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
    #: What each record counts for, beside its row's sampling weight, if that is not 1.
    weights: Array | None = None

    def weighted(self, sampling_weights: Array | None) -> Array | None:
        """Return each record's whole weight, given the sampling weights of all rows."""
        if sampling_weights is None:
            return self.weights
        return sampling_weights[self.rows] * (1.0 if self.weights is None else self.weights)
