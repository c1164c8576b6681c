"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: The cell (z, s): the rows with treatment z and intermediate variable s.
Cell: TypeAlias = tuple[int, int]
#: Row positions (train, test) of one fold.
Fold: TypeAlias = tuple[Array, Array]
#: The folds of each repetition, as in DoubleML's ``smpls``.
Splits: TypeAlias = list[list[Fold]]
