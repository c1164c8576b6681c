"""What a learner is trained on."""

from typing import NamedTuple

from doubleml_pce._types import Array


class Lines(NamedTuple):
    """What a learner is trained on: the row behind each line, and its target."""

    rows: Array
    target: Array
    #: For a hazard, the line's bin, which the learner gets as a last column.
    step: Array | None = None
    #: If a line also stands for the zeros of its row's earlier bins, the first of those.
    since: Array | None = None
