"""Two listed arms or levels are called by the user's values, and not by their positions."""

import re

import numpy as np
import pytest
from simulation import fit, model

LISTS = {"arms": ["Usual care", "Coaching"], "s_levels": ["stayed away", "came"]}


def in_words(frame):
    return frame.assign(z=np.take(LISTS["arms"], frame["z"]), s=np.take(LISTS["s_levels"], frame["s"]))


def test_diagnostics_count_the_rows_that_they_name(df):
    frame = df.assign(z=df["z"] + 1, s=2 - df["s"])
    rows = fit(frame, arms=[1, 2], s_levels=[2, 1]).diagnostics().loc["rows", "value"]
    assert rows.to_dict() == {f"z={z}, s={s}": size for (z, s), size in frame.groupby(["z", "s"]).size().items()}


def test_a_refusal_names_the_arm_with_the_gaps(df):
    frame = df.assign(z=df["z"] + 1)
    frame.loc[frame.query("z == 2 and s == 0").index[:5], "y"] = np.nan
    with pytest.raises(ValueError, match="5 rows with z=2, s=0"):
        model(frame, arms=[1, 2])


def test_nothing_that_is_shown_uses_positions(df):
    pce = fit(in_words(df), **LISTS)
    legends = [pce.plot_overlap(key)[1].get_legend().get_texts() for key in ("ml_m", "ml_r1")]
    shown = [pce, pce.diagnostics(), pce.quantiles([0.5], arm=1).title, legends]
    assert re.findall(r"\b[zs]=[01]\b.*", "\n".join(map(str, shown))) == []
