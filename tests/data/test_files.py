"""A table that pandas read wrongly is refused by its cause. Empty rows are skipped and counted."""

import io

import numpy as np
import pandas as pd
import pytest
from advice import read, refusal
from simulation import assert_same, fit


def totals(df, **cells):
    return pd.DataFrame([df.sum().to_dict() | cells]).to_csv(index=False, header=False)


#: Each has the text of the file, and the argument of ``read_csv`` that the refusal names.
FILES = {
    "semicolons": (lambda df: df.to_csv(index=False, sep=";"), {"sep": ";"}),
    "tabs": (lambda df: df.to_csv(index=False, sep="\t"), {"sep": "\t"}),
    "title": (lambda df: "Trial export\n" + df.to_csv(index=False), {"skiprows": 1}),
    "title in a spreadsheet": (lambda df: "Trial export,,,,\n,,,,\n" + df.to_csv(index=False), {"skiprows": 2}),
    "units": (lambda df: df.to_csv(index=False).replace("\n", "\nkg,cm,,mmHg,\n", 1), {"skiprows": [1]}),
    "no units": (lambda df: df.to_csv(index=False).replace("\n", "\n-,-,-,-,-\n", 1), {"skiprows": [1]}),
    "totals": (lambda df: df.to_csv(index=False) + totals(df), {"skipfooter": 1}),
    "labelled totals": (lambda df: df.to_csv(index=False) + totals(df, a="Total", z=None), {"skipfooter": 1}),
    "note": (lambda df: df.to_csv(index=False) + "Source: the registry\n", {"skipfooter": 1}),
}


@pytest.mark.parametrize("form", FILES)
def test_the_refusal_names_the_argument_that_reads_the_file(df, form):
    write, remedy = FILES[form]
    text = write(df)
    [argument] = remedy
    assert f"{argument}=" in refusal(pd.read_csv(io.StringIO(text)), "misread_table")
    np.testing.assert_allclose(read(pd.read_csv(io.StringIO(text), engine="python", **remedy)).y, df["y"])


def test_files_that_were_joined_with_their_headers(df):
    text = df[:400].to_csv(index=False) + df[400:].to_csv(index=False)
    refusal(pd.read_csv(io.StringIO(text)), "misread_table", "z")


def test_a_wrong_name_and_a_last_person_without_an_arm_are_not_blamed_on_the_file(df):
    refusal(df.rename(columns={"y": "y in kg"}).assign(c=["y", "n"] * 400), "unknown_column", "y")
    refusal(df.assign(z=df["z"].mask(df.index == 799)), "missing_values", "z")


def test_empty_rows_are_skipped_and_counted(df):
    right = df.assign(c=["east", "west"] * 400, high=df["a"] > df["b"], w=1 + df["a"].abs())
    frame = right.reindex([-1, *range(400), -2, *range(400, 800), -3]).fillna({"c": " "})
    before = frame.copy()
    pce = fit(frame, weights_col="w")
    assert_same(pce, fit(right, weights_col="w"))
    assert "Empty rows skipped: 3" in str(pce)
    assert pce.principal_scores.index.tolist() == list(range(800))
    pd.testing.assert_frame_equal(frame, before)
    assert "Empty rows" not in str(read(right))
    refusal(frame.fillna({"a": 0.5}), "missing_values", "z")
    refusal(right.reindex([-1, -2]), "no_rows")
