"""Draw the effects over the visits."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from doubleml_pce.core.types import Array
from doubleml_pce.data.times import parsed_days
from doubleml_pce.designs.visits.course import VISIT
from doubleml_pce.designs.visits.schedule import written
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.plots.curves import plot_curves
from doubleml_pce.results.plots.style import Panels, Plot, marking_small

#: With more visits than this, only some are labelled. Labels with more letters than that in all are slanted.
_MOST_TICKS = 12
_MOST_LETTERS = 50


def plot_course(effects: Estimates, axis_name: Hashable, level: float, joint: bool, ax: Panels) -> Plot:
    """Draw one curve a stratum, with its intervals."""
    bounds = effects.confint(joint, level).to_numpy()
    of_row, visits = effects.index.get_level_values(VISIT).factorize()
    places = _places(visits.tolist())
    strata = effects.index.droplevel(VISIT).to_flat_index()
    label = f"{effects.title}\n({100 * level:g} % {'joint intervals' if joint else 'intervals'})"
    if len(visits) == 1:
        return effects.plot(level, joint, ax)
    with marking_small(strata[effects._small]):
        fig, axes = plot_curves(strata, places[of_row], effects.coef, bounds, axis_name, label, ax)
    step = -(-len(visits) // _MOST_TICKS)
    names = [written(visit) for visit in visits[::step]]
    is_crowded = sum(map(len, names)) * np.size(axes) > _MOST_LETTERS
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    for panel in np.ravel(axes):
        panel.set_xticks(places[::step], names, parse_math=False, **slant)
    return fig, axes


def _places(visits: Sequence[Hashable]) -> Array:
    """Place numbers and dates by their values if those rise, and any other visits evenly."""
    labels = pd.Index(visits, tupleize_cols=False)
    times = labels.to_numpy(dtype=float) if pd.api.types.is_numeric_dtype(labels) else parsed_days(list(visits))
    return times if np.isfinite(times).all() and (np.diff(times) > 0).all() else np.arange(len(visits), dtype=float)
