"""Keep the rows of ``diagnostics()`` reachable under their former labels.

Earlier releases called two listed arms, or two listed levels of S, 0 and 1. Programs may still look rows up that way.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import pandas as pd

from doubleml_pce.data.sample import Names


def accept_former_labels(table: pd.DataFrame, names: Names) -> pd.DataFrame:
    """Return the table, whose last index level now also finds "z=1" where it shows "z=Coaching"."""
    items = table.index.levels[-1]
    renamed = _renamed(list(items), names)
    # With arms=[1, 2], "z=1" has changed its meaning. A program that also asks for "z=0" must fail, not mix them up.
    if not renamed or any(former in items for former in renamed):
        return table
    level = items.astype(object)
    level.__class__ = _index_class(tuple(renamed.items()))
    return table.set_axis(table.index.set_levels(level, level=-1))


def _renamed(items: list[str], names: Names) -> dict[str, str]:
    """Return the present label for each former one that differs from it."""
    by_position = replace(
        names,
        arms=names.arms if names.n_arms > 2 else None,
        s_levels=names.s_levels if names.n_levels > 2 else None,
    )
    renamed = {}
    for z, s in product(range(names.n_arms), [None, *range(names.n_levels)]):
        present = names.cell(z, s)
        former = by_position.cell(z, s)
        for item in items:
            if former != present and (item == present or item.endswith(f", {present}")):
                renamed[item.removesuffix(present) + former] = item
    return renamed


@cache
def _index_class(pairs: tuple[tuple[str, str], ...]) -> type:
    """Return an index class that knows the labels, since a selection of rows keeps the class but no attribute."""
    renamed = dict(pairs)

    def present(key: Hashable) -> Any:
        return renamed.get(key, key) if isinstance(key, str) else key

    class Index(pd.Index):
        def get_loc(self, key: Hashable) -> Any:
            return super().get_loc(present(key))

        def get_indexer(self, target: Any, *args: Any, **options: Any) -> Any:
            return super().get_indexer(pd.Index(target).map(present), *args, **options)

        def __contains__(self, key: Hashable) -> bool:
            return bool(super().__contains__(present(key)))

        def __reduce__(self) -> Any:
            return pd.Index(self.to_numpy(), name=self.name, dtype=object).__reduce__()

    return Index
