"""Type aliases shared by every layer."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

Array: TypeAlias = NDArray[Any]
#: The cell (z, s): the rows with treatment z and intermediate variable s.
Cell: TypeAlias = tuple[int, int]
#: Row positions (train, test) of one fold.
Fold: TypeAlias = tuple[Array, Array]
#: The folds of each repetition, as in DoubleML's ``smpls``.
Splits: TypeAlias = list[list[Fold]]
#: The name of one column, or those of several.
ColumnNames: TypeAlias = Hashable | Sequence[Hashable]
#: What a learner is fitted to and predicts from.
Features: TypeAlias = pd.DataFrame | Array
#: A learner as the user gave it: an estimator, a name such as "auto", or a list of those to stack.
GivenLearner: TypeAlias = BaseEstimator | str | Sequence[BaseEstimator | str]
#: What a stratum is called in a result: its name or, with several arms, the pair (comparison, name).
StratumLabel: TypeAlias = str | tuple[Hashable, str]
#: The user's learners, by the argument that gave them.
Learners: TypeAlias = dict[str, GivenLearner]

#: The value of ``ml_m`` which says that everyone had the same probability of treatment.
RANDOMIZED = "randomized"
