"""A Dask table that is read from Parquet files gives what pandas gives."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from messages import refused
from simulation import assert_same, draw, fit, model, one_sided
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Overfitted")]


@pytest.fixture(autouse=True)
def small_limit():
    with dask.config.set({"doubleml_pce.collect_bytes": "1 kB", "scheduler": "threads", "num_workers": 1}):
        yield


@pytest.fixture
def table(df):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(df), 4))).add_prefix("noise")
    return df.join(noise).assign(town=np.repeat(["east", "north", "south", "west"], len(df) // 4))


def written(frame, folder, partitions=4, **options):
    dd.from_pandas(frame, npartitions=partitions).to_parquet(folder, **options)
    return folder


def filtered(stored):
    return stored[stored["noise0"] > -1]


def row_groups(frame, folder):
    frame.to_parquet(folder / "all.parquet", row_group_size=150)
    return dd.read_parquet(folder, split_row_groups=True)


READINGS = {
    "plain": lambda frame, folder: dd.read_parquet(written(frame, folder)),
    "columns reversed": lambda frame, folder: dd.read_parquet(written(frame.iloc[:, ::-1], folder)),
    "some columns": lambda frame, folder: dd.read_parquet(written(frame, folder), columns=list("sbzay")),
    "no index": lambda frame, folder: dd.read_parquet(written(frame, folder, write_index=False)),
    "mask": lambda frame, folder: filtered(dd.read_parquet(written(frame, folder))),
    "filters": lambda frame, folder: dd.read_parquet(written(frame, folder), filters=[("town", "!=", "east")]),
    "arrow": lambda frame, folder: filtered(dd.read_parquet(written(frame, folder), filesystem="arrow")),
    "hive": lambda frame, folder: dd.read_parquet(written(frame, folder, 2, partition_on="town")),
    "row groups": row_groups,
    "new column": lambda frame, folder: dd.read_parquet(written(frame, folder)).eval("square = a * a"),
    "by size": lambda frame, folder: dd.read_parquet(written(frame, folder)).repartition(partition_size="30kB"),
    "by number": lambda frame, folder: dd.read_parquet(written(frame, folder)).repartition(npartitions=3),
}


@pytest.mark.parametrize("reading", READINGS)
def test_a_parquet_table_is_fitted_as_in_memory(table, tmp_path, reading):
    stored = READINGS[reading](table, tmp_path)
    there = fit(stored)
    here = fit(stored.compute())
    assert "partitions" in str(there)
    assert_same(there, here)
    pd.testing.assert_series_equal(there._sample.table["b"], here._sample.table["b"])


def test_only_the_needed_columns_are_read(table, tmp_path, monkeypatch):
    from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine

    data = DoubleMLPCEData(dd.read_parquet(written(table, tmp_path, write_index=False)), "y", "z", "s", ["a", "b"])
    read_partition = ArrowDatasetEngine.read_partition
    read = set()

    def recording(files, pieces, columns, *arguments, **options):
        read.update(columns)
        return read_partition(files, pieces, columns, *arguments, **options)

    monkeypatch.setattr(ArrowDatasetEngine, "read_partition", recording)
    DoubleMLPCE(data, "glm", "glm", "glm", n_folds=2).fit(audit=False)
    assert read == {"a", "b"}


def test_a_column_that_was_rewritten_is_refused(table, tmp_path):
    table.to_parquet(tmp_path / "all.parquet")
    pce = fit(dd.read_parquet(tmp_path), x_cols=["a", "b"])
    pce.gate("town")
    table.assign(a=-table["a"], town="east").to_parquet(tmp_path / "all.parquet")
    with pytest.raises(ValueError, match="in 1 column, such as 'a'"):
        pce.cate("a")
    with pytest.raises(ValueError, match="in 1 column, such as 'town'"):
        pce.gate("town")


def test_a_new_column_is_refused_if_rows_with_equal_outcomes_have_changed_places(tmp_path):
    frame = draw(800, 0, binary=True).assign(group=np.arange(800) % 2).sort_values(["y", "z", "s"])
    frame.to_parquet(tmp_path / "all.parquet", index=False)
    pce = fit(dd.read_parquet(tmp_path), x_cols=["a", "b"])
    frame.sort_values(["y", "z", "s", "group"]).to_parquet(tmp_path / "all.parquet", index=False)
    with refused("table_changed"):
        pce.gate("group")


def test_a_table_that_was_stored_without_checksums_is_still_read_and_checked(table, tmp_path):
    pce = fit(dd.read_parquet(written(table, tmp_path)))
    stored = pce._sample.table
    expected = pce.gate("town")
    # Format 2 counted the rows of merged partitions.
    stored._checksums = None
    stored.lengths = [400, 400]
    assert_same(pce.gate("town"), expected)
    stored._checksums = None
    stored.held = stored.held.iloc[::-1]
    with refused("table_changed"):
        pce.gate("town")


def test_a_pipeline_gets_the_types_that_it_gets_in_memory(table, tmp_path):
    frame = table[["y", "z", "s", "a", "town"]].assign(
        high=table["b"] > 0,
        count=np.arange(800) % 7,
        grade=pd.Categorical.from_codes(np.arange(800) % 3, ["low", "middle", "high"], ordered=True),
    )
    # Each kind of column has another weight under the penalty, so one in the wrong place changes the fit.
    columns = make_column_transformer(
        (OneHotEncoder(), make_column_selector(dtype_include=["object", "string"])),
        (OneHotEncoder(drop="first"), make_column_selector(dtype_include=["category", "bool"])),
        (StandardScaler(), make_column_selector(dtype_include="integer")),
        ("passthrough", make_column_selector(dtype_include="floating")),
    )
    learners = make_pipeline(columns, Ridge(30)), "glm", "glm"
    there = fit(dd.read_parquet(written(frame, tmp_path, 3)), *learners)
    assert_same(there, fit(frame, *learners))
    pd.testing.assert_frame_equal(there._sample.take(np.arange(800)).x, frame.iloc[:, 3:])


def test_the_configuration_of_scikit_learn_reaches_the_workers(df, tmp_path):
    by_name = make_column_transformer((StandardScaler(), ["a"]), remainder="passthrough")
    learners = make_pipeline(SimpleImputer(), by_name, Ridge()), "glm", "glm"
    with sklearn.config_context(transform_output="pandas"):
        assert_same(fit(dd.read_parquet(written(df, tmp_path, 2)), *learners), fit(df, *learners))


def test_the_covariates_as_an_array_have_the_right_chunks(table, tmp_path):
    data = DoubleMLPCEData(dd.read_parquet(written(table, tmp_path)), "y", "z", "s", ["a", "b"])
    np.testing.assert_array_equal(data.x[300:500].compute(), table[["a", "b"]][300:500])


def test_a_stored_model_prints_without_its_table(table, tmp_path):
    table.assign(school=np.arange(800) // 20).to_parquet(tmp_path / "all.parquet")
    pce = fit(dd.read_parquet(tmp_path), x_cols=["a", "town"], cluster_cols="school")
    printed = str(pce)
    stored = pickle.dumps(pce)
    (tmp_path / "all.parquet").unlink()
    opened = pickle.loads(stored)
    assert str(opened) == printed
    assert "compliers" in opened._repr_html_()


def test_folds_stay_apart_if_dask_takes_calls_for_pure(df, tmp_path):
    learners = KNeighborsRegressor(3), "glm", "glm"
    with dask.config.set(delayed_pure=True):
        assert_same(fit(dd.read_parquet(written(df, tmp_path, 2)), *learners), fit(df, *learners))


def test_partitions_that_may_be_held_are_read_once_for_all_passes(df):
    reads = []

    def part(number):
        reads.append(number)
        return df.iloc[200 * number : 200 * (number + 1)]

    # Two of the four partitions have this many bytes in their two covariates.
    with dask.config.set({"doubleml_pce.collect_bytes": 400 * 16}):
        pce = model(dd.from_map(part, range(4), meta=df.iloc[:0]))
        reads.clear()
        pce.fit(audit=False)
    assert reads.count(0) == reads.count(1) == 1
    assert reads.count(3) > 3
    assert_same(pce, fit(df))


def test_text_dates_and_labels_are_read_as_in_memory(table, tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(800) // 30, "D")
    frame = table.assign(day=days.strftime("%Y-%m-%d"), town=table["town"].mask(table.index % 3 == 0, "north "))
    frame.loc[:20, "town"] = ""
    assert_same(fit(dd.read_parquet(written(frame, tmp_path))), fit(frame))


def test_empty_rows_identifiers_and_sites_are_handled_as_in_memory(df):
    rng = np.random.default_rng(2)
    site = df.index % 20
    frame = df.assign(site=site, z=1 * (rng.random(800) < 0.3 + 0.4 * (site % 2)), id="P" + df.index.astype(str))
    frame = one_sided(frame).reindex(range(803))
    there = fit(dd.from_pandas(frame, npartitions=2), cluster_cols="site")
    here = fit(frame, cluster_cols="site")
    assert str(there._dml_data) == str(here._dml_data)
    assert there._dml_data.x_cols == ["a", "b", "site"]
    assert_same(there, here)


def test_a_code_in_one_partition_is_refused(df):
    with refused("missing_code", naming="a"):
        model(dd.from_pandas(df.assign(a=df["a"].mask(df.index > 790, 999)), npartitions=4))


def test_a_stored_result_holds_no_way_to_the_table(df):
    frame = df.assign(email=[f"person{row}@example.org" for row in range(800)])
    pce = fit(dd.from_pandas(frame, npartitions=2), x_cols=["a"])
    for result in (pce.sensitivity(MeanDifference, delta1=[0, 0.1]), pce.cate("a"), pce.gate(df["b"] > 0)):
        stored = pickle.dumps(result)
        assert b"@example.org" not in stored
        assert str(pickle.loads(stored)) == str(result)
