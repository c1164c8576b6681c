"""What users stored with a release still opens, and their seeded programs give the same numbers.

The release is taken out of git and run in another process, with today's versions of all other libraries.
"""

import io
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import programs
import pytest

#: The last commit that wrote each stored format.
RELEASES = {1: "9b2f495"}
ROOT = Path(__file__).parents[2]

pytestmark = [pytest.mark.xdist_group("release"), pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")]


@pytest.fixture(scope="module", params=RELEASES.values())
def release(request, tmp_path_factory):
    try:
        shallow = subprocess.run(["git", "rev-parse", "--is-shallow-repository"], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        pytest.skip("git is not installed, so the release cannot be taken out of the history")
    if not (ROOT / ".git").exists() or shallow.stdout.strip() == b"true":
        pytest.skip("this copy has no git history to take the release from")
    archive = subprocess.check_output(["git", "archive", "--format=zip", request.param, "doubleml_pce"], cwd=ROOT)
    folder = tmp_path_factory.mktemp("release")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    command = [sys.executable, programs.__file__, folder / "stored"]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}, check=True)
    stored = pickle.loads((folder / "stored").read_bytes())
    assert Path(stored["package"]).is_relative_to(folder)
    return stored


def assert_equal(found, expected, where):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-12, atol=1e-12, obj=where)
    elif isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_equal(found[key], expected[key], f"{where}, {key}")
    elif isinstance(expected, list | tuple):
        for position, pair in enumerate(zip(found, expected, strict=True)):
            assert_equal(*pair, f"{where}, {position}")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12, err_msg=where)
    else:
        assert found == expected, where


def assert_promised(name, found, expected):
    """Compare all that is promised for a model: every number, or with clusters the point estimates."""
    assert list(found) == list(expected)
    for analysis, table in expected.items():
        if name in programs.SEEDED:
            assert_equal(found[analysis], table, analysis)
        elif "coef" in table:
            assert_equal(found[analysis][["coef"]], table[["coef"]], analysis)


def test_every_object_is_as_stored_and_can_be_stored_again(release):
    assert len(release["pickles"]) > 60
    for name, stored in release["pickles"].items():
        opened = pickle.loads(stored)
        assert_equal(programs.contents(opened), release["contents"][name], name)
        assert_equal(programs.contents(pickle.loads(pickle.dumps(opened))), release["contents"][name], name)
        assert str(opened)


@pytest.mark.parametrize("name", programs.MODELS)
def test_a_stored_model_is_analysed_and_refitted(release, name):
    fitted, unfitted = (pickle.loads(release["pickles"][f"{state}: {name}"]) for state in ("fitted", "unfitted"))
    expected, before = release["tables"][name], fitted.summary
    assert_promised(name, programs.analyse(fitted, expected), expected)
    assert fitted._repr_html_()
    for model in (fitted, unfitted):
        change = np.abs(model.fit().coef - before["coef"])
        assert (change < (before["std err"] if name in programs.AUTO else 1e-12)).all()
    assert np.isfinite(fitted.draw_sample_splitting().fit().summary).all(axis=None)


def test_stored_results_go_on_working(release):
    for name in ("repeated splits", "clusters"):
        data, grid, curve = (
            pickle.loads(release["pickles"][f"{kind}: {name}"]) for kind in ("data", "grid", "formula")
        )
        refit = programs.model(on=data, n_rep=2, normalize_ipw=name != "clusters").fit()
        assert_equal(refit.coef, release["tables"][name]["effects"]["coef"].to_numpy(), name)
        fresh = refit.sensitivity(programs.pce.MeanDifference, delta1=[-9, 0])
        pd.testing.assert_frame_equal(grid.tipping_points(), fresh.tipping_points())
        assert grid.plot()[1].has_data()
        assert curve.plot("a")[1].has_data()


@pytest.mark.parametrize("name", programs.SEEDED | programs.CLUSTERED)
def test_seeded_programs(release, name):
    assert len(release["tables"][name]) >= 12
    assert_promised(name, programs.analyse(programs.MODELS[name]().fit()), release["tables"][name])
