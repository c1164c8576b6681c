"""A long table gives the same result however it was saved, or a refusal that names the cause."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from messages import refused
from trials import data_of, draw, fit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

TABLE = draw(300).assign(marker=lambda table: table["y"] + np.sin(table["id"] * table["visit"]))
WEEKS = {1: "week 4", 2: "week 12", 3: "end"}


def summary(table, x_cols=("x", "sex"), **settings):
    return fit(data_of(table, x_cols, history_cols="marker", **settings), n_folds=2, strata=["compliers"]).summary


@pytest.fixture(scope="module")
def clean():
    return summary(TABLE)


def with_blank_rows(table):
    everyone = pd.MultiIndex.from_product([table["id"].unique(), [0, 1, 2, 3]], names=["id", "visit"])
    return table.set_index(["id", "visit"]).reindex(everyone).reset_index()


def as_typed(table):
    later = table["visit"] > 1
    return table.assign(
        id=table["id"].map("P{} ".format).mask(later, table["id"].map(" P{}".format)),
        z=table["z"].map({0: "no", 1: "yes"}).mask(later, table["z"].map({0: "No", 1: "TRUE"})),
        s=table["s"].astype(bool).mask(later, ""),
        sex=table["sex"].mask(later, table["sex"].str.upper()),
        x=table["x"].mask(later),
        y=table["y"].map(repr),
        visit=table["visit"].astype(str),
    ).reindex([-1, *table.index])


def days(table):
    return pd.Timestamp("2024-01-31") + pd.to_timedelta(30 * table["visit"], "D")


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda table: table.sample(frac=1, random_state=0), {"x_cols": None}),
        (with_blank_rows, {}),
        (as_typed, {}),
        (lambda table: table.assign(visit=table["visit"].map(WEEKS).str.title()), {"visit_order": [*WEEKS.values()]}),
        (lambda table: table.assign(visit=pd.Categorical(table["visit"].map(WEEKS), WEEKS.values(), True)), {}),
        (lambda table: table.assign(visit=days(table)), {}),
        (lambda table: table.assign(visit=days(table).astype(str)), {}),
        (lambda table: table.convert_dtypes(dtype_backend="pyarrow"), {}),
        (pl.from_pandas, {}),
    ],
)
def test_the_same_result_however_it_was_saved(clean, change, settings):
    np.testing.assert_allclose(summary(change(TABLE), **settings), clean, rtol=1e-9)


def test_the_table_is_left_alone_and_the_labels_are_kept():
    table = TABLE.assign(visit=TABLE["visit"].map(WEEKS), site=TABLE["id"] % 2)
    before = table.copy()
    pce = fit(data_of(table, visit_order=list(WEEKS.values())), visits=["end", "week 4"])
    pd.testing.assert_frame_equal(table, before)
    assert pce.summary.index.names == ["stratum", "visit"]
    assert pce.summary.loc["compliers"].index.tolist() == ["week 4", "end"]
    assert pce.at("end").principal_scores.index.equals(pd.Index(range(100, 400), name="id"))
    assert len(pce.at("END").gate("site")) == 6


def test_people_of_weight_zero_may_lack_anything():
    table = TABLE.assign(w=1 + TABLE["id"] % 3 / 7)
    others = pd.DataFrame({"id": [900, 900, 901], "visit": [1, 2, 1], "w": 0.0, "y": ["lost", 1, 2], "s": [7, 1, 0]})
    found = fit(data_of(pd.concat([table, others]), weights_col="w"))
    np.testing.assert_allclose(found.summary, fit(data_of(table, weights_col="w")).summary)


def at(table, person, visit):
    return (table["id"] == person) & (table["visit"] == visit)


STAYER = int(TABLE.loc[(TABLE["visit"] == 3) & (TABLE["s"] == 1), "id"].iloc[0])
SECOND = at(TABLE, STAYER, 2)


@pytest.mark.parametrize(
    ("table", "settings", "code", "column", "words"),
    [
        (pd.concat([TABLE, TABLE[SECOND]]), {}, "duplicate_visit", "id", ["duplicate", str(STAYER), "visit 2"]),
        (TABLE.assign(visit=TABLE["visit"].map(WEEKS)), {}, "visit_order", "visit", ["visit_order"]),
        (TABLE, {"visit_order": [1, 2]}, "visit_order", "visit", ["visit_order"]),
        (TABLE.assign(visit=TABLE["visit"] * 100 + TABLE["id"] % 40), {}, "not_scheduled", "visit", ["scheduled"]),
        (TABLE.assign(z=TABLE["z"] ^ SECOND), {}, "varies_by_visit", "z", ["'z' varies", str(STAYER)]),
        (TABLE.assign(w=1.5 + SECOND), {"weights_col": "w"}, "varies_by_visit", "w", ["varies"]),
        (TABLE.assign(c=TABLE["id"] % 30 + SECOND), {"cluster_cols": "c"}, "varies_by_visit", "c", ["varies"]),
        (TABLE, {"x_cols": None}, "varies_by_visit", "marker", ["history_cols"]),
        (TABLE.assign(x=TABLE["x"].where(TABLE["visit"] > 1)), {}, "varies_by_visit", "x", ["history_cols"]),
        (TABLE.assign(s=TABLE["s"] - SECOND), {"s_absorbing": 0}, "not_absorbing", "s", ["s_absorbing", str(STAYER)]),
        (TABLE.assign(s=1), {}, "constant", "s", ["never varies"]),
        (TABLE.assign(s=TABLE["s"] + SECOND), {}, "not_binary", "s", ["s_levels"]),
        (TABLE.assign(id=TABLE["id"].mask(SECOND)), {}, "missing_values", "id", ["1 row"]),
        (TABLE.assign(visit=TABLE["visit"].mask(SECOND)), {}, "missing_values", "visit", [str(STAYER)]),
        (TABLE.assign(id=TABLE["id"].map("p{}".format).mask(SECOND, f"P{STAYER}")), {}, "id_spelling", "id", []),
        (TABLE.assign(y=TABLE["y"].mask(SECOND, -np.inf)), {}, "infinite", "y", [str(STAYER)]),
        (TABLE.assign(y=TABLE["y"].mask(TABLE["id"] % 30 == 0, 999)), {}, "missing_code", "y", []),
        (TABLE.assign(m=TABLE["y"].mask(TABLE["id"] % 30 == 0, 999)), {"history_cols": "m"}, "missing_code", "m", []),
        (TABLE, {"history_cols": "x"}, "two_roles", "x", []),
        (TABLE, {"s_visit": 4}, "unknown_visit", None, ["1, 2, 3"]),
        (TABLE, {"s_absorbing": "dead"}, "bad_argument", None, ["s_absorbing"]),
        (dd.from_pandas(TABLE, 2), {}, "not_with_dask", None, ["Dask"]),
    ],
)
def test_refusals_of_the_table(table, settings, code, column, words):
    with refused(code, column) as caught:
        data_of(table, **settings)
    assert all(word in str(caught.value) for word in words)


def test_a_spare_column_that_repeats_the_dropout_is_no_covariate():
    completed = TABLE.groupby("id")["visit"].transform("max") == 3
    with refused("copy", "completed"):
        data_of(TABLE.drop(columns="marker").assign(completed=completed), None)


def test_the_plain_model_points_to_this_one():
    with refused("needs_visits_model") as caught:
        DoubleMLPCE(data_of(TABLE))
    assert "DoubleMLPCEVisits" in str(caught.value)
    with refused("repeated_rows") as caught:
        DoubleMLPCEData(TABLE, "y", "z", "s", ["x"])
    assert "DoubleMLPCEVisits" in str(caught.value)
